-- One row per run of a flow.
CREATE TABLE runs (
    run_id VARCHAR NOT NULL,
    flow VARCHAR NOT NULL,
    book VARCHAR,
    scheduled_for TIMESTAMPTZ,
    started_at TIMESTAMPTZ NOT NULL,
    finished_at TIMESTAMPTZ,
    state VARCHAR NOT NULL,
    error VARCHAR,
    url VARCHAR,
    batch BIGINT NOT NULL
);

INSERT INTO published_tables VALUES ('runs', ['run_id']);
