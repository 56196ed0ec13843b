"""The figures that a cell reports to its operators. No scheduling decision reads any of them."""
