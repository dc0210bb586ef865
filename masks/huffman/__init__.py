"""The paper's arrays, and the measures of their quality."""
