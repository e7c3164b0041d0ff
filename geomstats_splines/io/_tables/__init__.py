"""The one reader and writer of tables, on which every text format and workbook rests."""
