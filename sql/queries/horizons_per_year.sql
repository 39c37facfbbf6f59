-- How many times a year holds the horizon of a forecast. The views and polars both read this.
--
-- Each row has its own steps_per_year, so this holds through a change of the book's hours. That of
-- a horizon past the close is set so that this is 365 days over the horizon's length.
steps_per_year / (last_step - CASE WHEN horizon = 'day' THEN 0 ELSE seen_steps END)
