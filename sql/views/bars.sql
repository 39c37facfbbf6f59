-- One row per instrument and bar.
-- Of several contracts it shows the one that the session's grid follows, else the busiest.
WITH followed AS (
    SELECT instrument, ends[-1] AS closes, first_contract, last_contract
    FROM stored.grid
    WHERE last_contract <> ''
),

of_contracts AS (
    SELECT bar.instrument, ts, close, open, high, low, volume, contract, bar_seconds
    FROM (FROM stored.bars WHERE contract <> '') AS bar
    ASOF LEFT JOIN followed ON bar.instrument = followed.instrument AND ts <= closes
    QUALIFY row_number() OVER (
        PARTITION BY bar.instrument, ts
        ORDER BY contract = last_contract DESC, contract = first_contract DESC, volume DESC, contract
    ) = 1
)

FROM of_contracts
UNION ALL
SELECT instrument, ts, close, open, high, low, volume, NULL AS contract, bar_seconds
FROM stored.bars ANTI JOIN of_contracts USING (instrument, ts)
WHERE contract = ''
