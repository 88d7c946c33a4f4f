"""Users' tables and public datasets, as series, networks and scenarios."""
