"""From whatever holds a table to plain columns of numbers, dates and text."""
