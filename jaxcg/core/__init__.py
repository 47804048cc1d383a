"""Vector algebra, the inner product, statuses and result types."""
