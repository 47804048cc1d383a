"""The `"adaptive"` setting, which learns a preconditioner as it trains."""
