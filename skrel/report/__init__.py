"""A fitted model to one document, and that to a page or a workbook."""
