"""The last stage: times become instants in UTC, and rows become bars that end at them."""
