-- Names this database, so that the projectors which share it can elect one leader.
CREATE TABLE identity (
    only_row BIGINT PRIMARY KEY,
    id TEXT NOT NULL
);

-- For retention and audits, which go by the stream's order.
CREATE INDEX output_chunks_by_sequence ON output_chunks (sequence);
