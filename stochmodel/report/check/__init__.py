"""What `check` says of a valid model, with a module for each kind."""
