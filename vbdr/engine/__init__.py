"""The sweep, the step rules and the loop that every model shares."""
