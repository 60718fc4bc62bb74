# Included by nghttp2.pyx: what the library calls while it reads or writes frames. These functions
# only note events. None runs the caller's code, so a session is never entered twice.


cdef int on_begin_head(nghttp2_session *_, const nghttp2_frame *frame, void *owner) except -902:
    cdef H2Session session = <H2Session>owner
    session.head = H2Head.__new__(H2Head)
    if session.is_server and frame.hd.stream_id not in session.streams:
        session.streams[frame.hd.stream_id] = StreamState.__new__(StreamState)
    return 0


cdef int on_head_field(
    nghttp2_session *_, const nghttp2_frame *frame, const uint8_t *name, size_t name_bytes,
    const uint8_t *value, size_t value_bytes, uint8_t flags, void *owner
) except -902:
    cdef H2Session session = <H2Session>owner
    cdef H2Head head = session.head
    cdef size_t size_bytes = name_bytes + value_bytes + FIELD_FRAMING_BYTES
    head.size_bytes += size_bytes
    session.turn_bytes += size_bytes
    if not head.is_too_large:
        if session.is_server and head.size_bytes > 2 * session.block_bytes + MOST_EXPANSION_BYTES:
            head.is_too_large = True
        elif head.size_bytes > session.most_head_bytes:
            head.is_too_large = True
        else:
            head.add(<const char *>name, name_bytes, (<const char *>value)[:value_bytes])
        session.large_heads += head.is_too_large
    if head.size_bytes <= session.most_head_bytes + HEAD_EXCESS_BYTES:
        return 0
    session.failure = "header_flood"
    return NGHTTP2_ERR_TEMPORAL_CALLBACK_FAILURE


cdef int on_invalid_field(
    nghttp2_session *_, const nghttp2_frame *frame, const uint8_t *name, size_t name_bytes,
    const uint8_t *value, size_t value_bytes, uint8_t flags, void *owner
) except -902:
    return NGHTTP2_ERR_TEMPORAL_CALLBACK_FAILURE  # Some versions would only leave the field out.


cdef int on_data(
    nghttp2_session *library, uint8_t flags, int32_t stream_id, const uint8_t *data, size_t size,
    void *owner
) except -902:
    # Only streams' windows hold the peer back, so a stream that stalls does not stall the others.
    nghttp2_session_consume_connection(library, size)
    (<H2Session>owner).events.append((DATA, stream_id, (<const char *>data)[:size]))
    return 0


cdef int on_frame_received(nghttp2_session *_, const nghttp2_frame *frame, void *owner) except -902:
    cdef H2Session session = <H2Session>owner
    cdef int32_t stream_id = frame.hd.stream_id
    cdef bint ends = frame.hd.flags & NGHTTP2_FLAG_END_STREAM
    cdef StreamState stream
    if frame.hd.type == NGHTTP2_HEADERS and session.head is not None:
        session.head.finish(ends)
        session.events.append((HEAD, stream_id, session.head))
        session.head = None
        session.earn(1 + EARNED_FRAMES)
    elif frame.hd.type == NGHTTP2_DATA:
        if frame.hd.length <= MOST_PADDING_BYTES and (ends or frame.hd.length > frame.data.padlen):
            session.earn(1)
        if ends:
            session.events.append((END, stream_id, None))
    elif frame.hd.type == NGHTTP2_RST_STREAM:
        if (stream := session.streams.get(stream_id)) is not None:
            stream.ending = RESET
    elif frame.hd.type == NGHTTP2_PING and frame.hd.flags & NGHTTP2_FLAG_ACK:
        session.events.append((PONG, 0, None))
    elif frame.hd.type == NGHTTP2_GOAWAY:
        session.events.append((GOAWAY, 0, frame.goaway.last_stream_id))
    return 0


cdef int on_frame_sent(
    nghttp2_session *library, const nghttp2_frame *frame, void *owner
) except -902:
    cdef H2Session session = <H2Session>owner
    cdef int32_t stream_id = frame.hd.stream_id
    cdef StreamState stream
    if frame.hd.type == NGHTTP2_RST_STREAM:
        if (stream := session.streams.get(stream_id)) is not None and stream.ending is None:
            stream.ending = MALFORMED  # We did not ask for this reset.
    elif frame.hd.type == NGHTTP2_GOAWAY:
        if frame.goaway.error_code and not session.failure:
            session.failure = "bad_request"
    elif frame.hd.type <= NGHTTP2_HEADERS and frame.hd.flags & NGHTTP2_FLAG_END_STREAM:
        if session.is_server and nghttp2_session_get_stream_remote_close(library, stream_id) == 0:
            session.events.append((ANSWERED_EARLY, stream_id, None))
    return 0


cdef int on_stream_closed(
    nghttp2_session *_, int32_t stream_id, uint32_t code, void *owner
) except -902:
    cdef H2Session session = <H2Session>owner
    cdef StreamState stream = session.streams.pop(stream_id, None)
    if stream is not None:
        session.events.append((stream.ending or (RESET if code else CLOSED), stream_id, code))
    return 0


cdef ssize_t measure_data(
    nghttp2_session *library, int32_t stream_id, uint8_t *_, size_t most_bytes, uint32_t *flags,
    nghttp2_data_source *source, void *owner
) except? -902:
    """Says how long a stream's next DATA frame is. `write_data` then writes it."""
    cdef H2Session session = <H2Session>owner
    cdef StreamState stream = <StreamState>source.ptr
    cdef size_t size = stream.queued_bytes()
    if not size and not stream.is_complete:
        stream.is_deferred = True
        return NGHTTP2_ERR_DEFERRED
    if size and session.data_room_bytes <= 0:
        session.has_more_output = True
        return NGHTTP2_ERR_PAUSE
    flags[0] = NGHTTP2_DATA_FLAG_NO_COPY
    if size <= most_bytes or most_bytes >= DRIBBLE_BYTES:
        session.earn(EARNED_FRAMES + min(size, most_bytes) // BYTES_TO_EARN_A_FRAME)
    if size > most_bytes:
        return most_bytes
    if stream.is_complete:
        flags[0] |= NGHTTP2_DATA_FLAG_EOF
        if stream.trailers:
            outgoing.count = 0
            outgoing.add_lines(stream.trailers, False)
            if outgoing.count:
                flags[0] |= NGHTTP2_DATA_FLAG_NO_END_STREAM
                nghttp2_submit_trailer(library, stream_id, outgoing.items, outgoing.count)
    return size


cdef int write_data(
    nghttp2_session *_, nghttp2_frame *frame, const uint8_t *frame_head, size_t size,
    nghttp2_data_source *source, void *owner
) except -902:
    cdef H2Session session = <H2Session>owner
    cdef StreamState stream = <StreamState>source.ptr
    wire.append(frame_head, FRAME_HEAD_BYTES)
    wire.append(<const uint8_t *>stream.data + stream.offset, size)
    stream.offset += size
    session.data_room_bytes -= size
    session.sent_data_bytes += size
    if not stream.queued_bytes():
        stream.data = b""
        stream.offset = 0
        if stream.is_awaited:
            stream.is_awaited = False
            session.events.append((SENT, frame.hd.stream_id, None))
    return 0


cdef nghttp2_session_callbacks *CALLBACKS
cdef nghttp2_option *OPTIONS
if nghttp2_session_callbacks_new(&CALLBACKS) or nghttp2_option_new(&OPTIONS):
    raise MemoryError
nghttp2_session_callbacks_set_on_begin_headers_callback(CALLBACKS, on_begin_head)
nghttp2_session_callbacks_set_on_header_callback(CALLBACKS, on_head_field)
nghttp2_session_callbacks_set_on_invalid_header_callback(CALLBACKS, on_invalid_field)
nghttp2_session_callbacks_set_on_data_chunk_recv_callback(CALLBACKS, on_data)
nghttp2_session_callbacks_set_on_frame_recv_callback(CALLBACKS, on_frame_received)
nghttp2_session_callbacks_set_on_frame_send_callback(CALLBACKS, on_frame_sent)
nghttp2_session_callbacks_set_on_stream_close_callback(CALLBACKS, on_stream_closed)
nghttp2_session_callbacks_set_send_data_callback(CALLBACKS, write_data)
nghttp2_option_set_no_auto_window_update(OPTIONS, 1)
nghttp2_option_set_no_closed_streams(OPTIONS, 1)
nghttp2_option_set_max_send_header_block_length(OPTIONS, 1 << 24)  # Our parsers bound heads.
lift_library_limits(OPTIONS)
