"""The live dashboard: an MQTT client of the plant, and a web server for its page."""
