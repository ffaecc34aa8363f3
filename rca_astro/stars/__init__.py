"""Star stamps: finding, choosing, cutting and holding them."""
