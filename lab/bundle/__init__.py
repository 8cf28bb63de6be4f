"""Writing all that a deployment of a scenario needs."""
