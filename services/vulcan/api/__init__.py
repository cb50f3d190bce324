"""The API role. A face only translates: its routes, field names and error envelope."""
