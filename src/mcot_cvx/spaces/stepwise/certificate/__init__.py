"""The sums of the certificate, given the recursions of a Chain or a Process."""
