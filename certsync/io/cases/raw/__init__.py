"""PSS/E power flow data: RAW text of versions 32 to 35, and RAWX."""
