"""Files with a structure of their own: R objects, BIOM, AnnData and workbooks."""
