"""Short ways to look into a session record."""


def named(records):
    return {record.name: record for record in records}


def field(session, name):
    return [trial.properties.get(name) for trial in session.trials]


def has_note(session, text):
    return any(text in note for note in session.notes)
