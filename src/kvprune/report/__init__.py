"""Tables, plots and the HTML inspector."""
