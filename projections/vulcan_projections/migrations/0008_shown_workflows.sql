-- The workflows that can be seen, so that counting and paging them reads no header.
CREATE INDEX workflows_shown ON workflows (tenant, id)
    WHERE header IS NOT NULL AND header NOT LIKE '%"is_hidden":true}';
