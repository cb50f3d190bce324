"""`vulcan agent`: a remote worker. It reaches the cluster by HTTP alone."""
