"""The linear equations of a chain, solved without subtraction."""
