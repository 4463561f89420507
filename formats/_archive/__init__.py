"""Reading .tpk files, alone or as the folders that a ground writes."""
