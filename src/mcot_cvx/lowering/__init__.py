"""Declaration → Program: allowed cells, structured features, and a linear map to constraint rows."""
