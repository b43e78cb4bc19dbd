"""Any array as a lazy, decoded image with a place on the ground."""
