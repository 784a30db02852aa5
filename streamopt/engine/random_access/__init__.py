"""Reading chosen rows and columns, within the memory budget and with every entry counted."""
