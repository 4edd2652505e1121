"""Roads from lines and ribbon snakes, after Laptev. Points are (row, column), with whole numbers at pixel centres."""
