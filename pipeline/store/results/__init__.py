"""Store what the models give: fits, forecasts, laws and risk, with their outcomes and scores."""
