"""One module for each verb that reads data: fit, predict, verify, inspect, and the user's own fold."""
