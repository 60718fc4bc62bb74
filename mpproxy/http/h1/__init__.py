"""HTTP/1.0 and HTTP/1.1 on a connection. `http.codec` has the parts that do no I/O."""
