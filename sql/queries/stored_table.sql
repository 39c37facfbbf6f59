-- One published table, as it stood when the query began. pipeline/store/publishing/catalogue.py fills it in.
--
-- The glob also finds files that have been replaced, and which may be deleted at any time. DuckDB
-- leaves them unopened as long as it builds its hash tables from the lists of names, and not from
-- the rows. unnest(list(...)) and explicit_cardinality make it do so, as it expects one row of the
-- first and many of the second. An empty list would filter nothing, so each names the file that
-- gives the columns, which has no rows. DuckDB 1.5 skips files only by a column called filename.
-- The materialized CTE also keeps the planner from reordering these joins with those of a query.
WITH shown AS MATERIALIZED (
    SELECT
        CASE
            WHEN folder = 'expired' THEN error(
                'This transaction began too long ago to be answered. End it with ROLLBACK, and '
                || 'run the query again.'
            )
            ELSE stored.root() || '{folder}{separator}' || file
        END AS path,
        hides
    FROM read_csv(
        stored.root_pattern() || 'manifest.csv',
        auto_detect = false, header = false, skip = 2, delim = ',', quote = '',
        hive_partitioning = false,
        columns = {{
            folder: 'VARCHAR', since: 'BIGINT', until: 'BIGINT', file: 'VARCHAR', hides: 'BOOLEAN',
            last_batch: 'BIGINT', row_count: 'BIGINT', size: 'BIGINT'
        }}
    )
    WHERE folder IN ('{folder}', 'expired') AND since <= epoch_us(now()) AND epoch_us(now()) < until
),

written AS (
    SELECT {columns}
    FROM read_parquet(
        stored.root_pattern() || '{folder}{separator}*.parquet',
        filename = true, hive_partitioning = false, explicit_cardinality = {expected_rows}
    )
    WHERE filename IN (SELECT unnest(list_append(list(path), {schema_file})) FROM shown)
),

successors AS (
    SELECT {key}, max(batch) AS batch
    FROM read_parquet(
        stored.root_pattern() || '{folder}{separator}*.parquet',
        filename = true, hive_partitioning = false, explicit_cardinality = 100
    )
    WHERE filename IN (SELECT unnest(list_append(list(path), {schema_file})) FROM shown WHERE hides)
    GROUP BY {key}
)

SELECT {columns}
FROM written
ANTI JOIN successors ON {same_key} AND written.batch < successors.batch
