-- One row per book, checkpoint, model, instrument or spread, and horizon.
FROM stored.annualised_forecasts
