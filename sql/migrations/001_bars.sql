-- Every write is one transaction with a rising number, its batch, which each row that it adds or
-- changes carries. There are no primary keys: they make loading five times slower and the file five
-- times larger, so the store's code keeps rows unique.

CREATE TABLE store_state (
    format_version INTEGER NOT NULL,
    batch BIGINT NOT NULL,            -- the latest write
    history_batch BIGINT NOT NULL     -- the latest write that removed rows without replacing them
);
INSERT INTO store_state VALUES (0, 0, 0);

-- Tables that readers see. A recent row hides every older row that has the same key, so a write
-- that changes one row of a key must stamp all of them with its batch.
CREATE TABLE published_tables (name VARCHAR NOT NULL, key VARCHAR[] NOT NULL);

-- One row per instrument, contract and bar, as delivered.
CREATE TABLE bars (
    instrument VARCHAR NOT NULL,
    ts TIMESTAMPTZ NOT NULL,          -- the bar's end
    contract VARCHAR NOT NULL,        -- '' where the source names none
    open DOUBLE,
    high DOUBLE,
    low DOUBLE,
    close DOUBLE NOT NULL,
    volume DOUBLE,
    bar_seconds INTEGER NOT NULL,
    import_id INTEGER,
    batch BIGINT NOT NULL
);

-- Bars that a later import replaced. Undoing that import brings them back.
CREATE TABLE superseded_bars AS FROM bars LIMIT 0;

-- One row per ingest that changed anything, numbered in order.
CREATE TABLE imports (
    import_id INTEGER NOT NULL,
    imported_at TIMESTAMPTZ NOT NULL,
    sources VARCHAR[] NOT NULL,
    read_as VARCHAR,                  -- layout, zone, stamp and bar; NULL for a feed
    instruments VARCHAR[] NOT NULL,
    first_ts TIMESTAMPTZ,
    last_ts TIMESTAMPTZ,
    new BIGINT NOT NULL,
    revised BIGINT NOT NULL,
    unchanged BIGINT NOT NULL,
    set_aside BIGINT NOT NULL,
    undone_at TIMESTAMPTZ,
    batch BIGINT NOT NULL
);

-- One row per decision made in taking bars in.
CREATE TABLE import_issues (
    import_id INTEGER NOT NULL,
    instrument VARCHAR,               -- NULL, like ts, where a row could not be read
    ts TIMESTAMPTZ,
    kind VARCHAR NOT NULL,
    action VARCHAR NOT NULL,
    detail VARCHAR NOT NULL,
    batch BIGINT NOT NULL
);

INSERT INTO published_tables VALUES
    ('bars', ['instrument', 'ts', 'contract']),
    ('imports', ['import_id']),
    ('import_issues', ['import_id']);
