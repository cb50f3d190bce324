"""The HTTP faces. A face only translates: it has routes, field names and an error envelope."""
