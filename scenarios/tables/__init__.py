"""Tables in general, as people, spreadsheets and publishers write them."""
