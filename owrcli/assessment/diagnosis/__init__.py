"""Put into words what the site's fit and the rows show to be wrong."""
