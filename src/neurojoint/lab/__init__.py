"""Operations across tables: opening the database, fetching and removing sessions, rights, views. Private."""
