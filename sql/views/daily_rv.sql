-- One row per book, session, and instrument or spread.
SELECT
    book, session_date, instrument, rv, usable, reason, bipower, semivariance_down,
    semivariance_up, quarticity, steps_known, nullif(last_contract, '') AS contract, is_spread,
    steps, steps_observed, medrv, minrv, jump_z, jump_p_value, rv_subsampled, realized_kernel,
    gap AS overnight_return
FROM stored.grid
