"""The tables of the hub's store. Each step makes the next format of the one before."""

# An empty chunk counts as one byte, or the agent would see no reason to give it the satellite.
_FORMAT_1 = """
CREATE TABLE file (id INTEGER PRIMARY KEY AUTOINCREMENT, key BLOB NOT NULL UNIQUE,
    user TEXT, name BLOB, size INTEGER, sha256 BLOB, have INTEGER, held INTEGER);
CREATE TABLE chunk (id INTEGER PRIMARY KEY AUTOINCREMENT, file INTEGER, user TEXT,
    position INTEGER, stage INTEGER, codec TEXT, bytes INTEGER);
CREATE TABLE body (chunk INTEGER PRIMARY KEY, data BLOB);
CREATE TABLE level (user TEXT, stage INTEGER, chunks INTEGER, bytes INTEGER,
    PRIMARY KEY (user, stage)) WITHOUT ROWID;
CREATE INDEX held_files ON file (user) WHERE held;
CREATE INDEX queues ON chunk (user, stage);
CREATE INDEX places ON chunk (file, position);
CREATE TRIGGER added AFTER INSERT ON chunk BEGIN
    INSERT INTO level VALUES (new.user, new.stage, 1, new.bytes)
    ON CONFLICT (user, stage) DO UPDATE SET chunks = chunks + 1, bytes = bytes + new.bytes;
END;
CREATE TRIGGER moved AFTER UPDATE ON chunk BEGIN
    UPDATE level SET chunks = chunks - 1, bytes = bytes - old.bytes
    WHERE user = old.user AND stage = old.stage;
    INSERT INTO level VALUES (new.user, new.stage, 1, new.bytes)
    ON CONFLICT (user, stage) DO UPDATE SET chunks = chunks + 1, bytes = bytes + new.bytes;
END;
CREATE TRIGGER removed AFTER DELETE ON chunk BEGIN
    UPDATE level SET chunks = chunks - 1, bytes = bytes - old.bytes
    WHERE user = old.user AND stage = old.stage;
    DELETE FROM body WHERE chunk = old.id;
END;
"""
# Format 1 gave a converted file its original's key, and so took the original for delivered.
_FORMAT_2 = """
UPDATE OR IGNORE file SET key = file_key(user, name, size, sha256);
ALTER TABLE finished ADD surely_original INTEGER DEFAULT 1;
UPDATE finished SET surely_original = 0;
ALTER TABLE file ADD urgent INTEGER DEFAULT 0;
ALTER TABLE file ADD since_s REAL;
ALTER TABLE file ADD origin BLOB;
ALTER TABLE chunk ADD urgent INTEGER DEFAULT 0;
DROP INDEX queues;
CREATE INDEX queues ON chunk (user, stage, urgent DESC);
CREATE INDEX urgent_chunks ON chunk (user, stage) WHERE urgent;
CREATE TABLE latest (id INTEGER PRIMARY KEY, user TEXT, name BLOB, size INTEGER, sha256 BLOB,
    UNIQUE (user, name));
CREATE TABLE notice (id INTEGER PRIMARY KEY AUTOINCREMENT, user TEXT, name BLOB, size INTEGER,
    sha256 BLOB, reason TEXT);
"""
STEPS = _FORMAT_1, _FORMAT_2
