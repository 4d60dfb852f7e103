"""Price files as people export them."""
