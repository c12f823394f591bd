from support.sessions import spikes_only

import neurojoint as nj


def test_subtracting_a_key_removes_only_that_key(database):
    key = database.store(spikes_only([1.0]))
    others = [
        database.store(spikes_only([1.0], **names)) for names in ({"name": "day2"}, {"subject": "rat8"})
    ]
    assert (nj.Session - key).keys() == others
