"""`todpack demo`: it joins the service and the validation, so it belongs to neither."""
