# distutils: libraries = nghttp2
# cython: language_level=3
"""Binds libnghttp2, with no I/O: bytes in, events out. nghttp2.pyi documents the interface."""

cimport cython
from cpython.mem cimport PyMem_Realloc
from libc.stdint cimport int32_t, uint8_t, uint32_t
from libc.stdlib cimport atoi, atoll
from libc.string cimport memchr, memcpy, strcmp, strlen, strncasecmp

from mpproxy.http.h2.libnghttp2 cimport *

cdef object HEAD, DATA, END, SENT, PONG, GOAWAY, ANSWERED_EARLY, CLOSED, RESET, MALFORMED
from mpproxy.http.h2.events import (
    ANSWERED_EARLY, CLOSED, DATA, END, GOAWAY, HEAD, MALFORMED, PONG, RESET, SENT
)

cdef enum:
    PREFACE_BYTES = 24
    FRAME_HEAD_BYTES = 9
    MOST_PADDING_BYTES = 256
    SETTINGS_BYTES = 64  # Room for every known setting. A longer frame counts as several.
    SETTINGS_NO_RFC7540_PRIORITIES = 9  # With this, the library keeps no tree for a peer to churn.
    CONNECTION_WINDOW_BYTES = 1 << 30
    # One call of `feed` stops after this many frames, or this many bytes of decoded heads.
    TURN_FRAMES = 64
    TURN_BYTES = 128 * 1024
    # A head may be this far over the limit and still be read to its end, so that it can get a 431.
    HEAD_EXCESS_BYTES = 256 * 1024
    # Huffman coding saves under half, and HPACK's table holds 4 KB. So a request's head can be over
    # twice its size on the wire, plus this, only by repeating a field.
    MOST_EXPANSION_BYTES = 16 * 1024
    # A head may come in 8 frames, and one more for each 1 KB. Real peers fill frames of 16 KB.
    FREE_HEAD_FRAMES = 8
    HEAD_FRAME_BYTES = 1024
    # A head, or a DATA frame that we send, may rightly bring two WINDOW_UPDATEs and gRPC's PING.
    EARNED_FRAMES = 3
    BYTES_TO_EARN_A_FRAME = 1024  # Some clients update both windows for each 4 KB that they read.
    MOST_EARNED_FRAMES = 10_000
    DRIBBLE_BYTES = 256  # A DATA frame that the peer's window cut shorter than this earns nothing.

include "heads.pxi"


@cython.final
cdef class Wire:
    """Gathers the frames of one call of `output`."""

    cdef char *start
    cdef size_t size, room

    cdef int append(self, const uint8_t *data, size_t size) except -1:
        cdef void *larger
        if self.size + size > self.room:
            larger = PyMem_Realloc(self.start, 2 * (self.size + size))
            if not larger:
                raise MemoryError
            self.start = <char *>larger
            self.room = 2 * (self.size + size)
        memcpy(self.start + self.size, data, size)
        self.size += size
        return 0


cdef Wire wire = Wire()  # Shared, so that an idle connection has no buffer of ours.


@cython.final
@cython.no_gc
@cython.freelist(64)
cdef class StreamState:
    """What is still to be sent on a stream. It lives until the library closes the stream."""

    cdef bytes data, trailers
    cdef size_t offset
    cdef bint is_complete, is_deferred, is_awaited
    cdef object ending  # The kind of the stream's last event, if a reset has decided that.

    def __cinit__(self):
        self.data = b""

    cdef inline size_t queued_bytes(self) noexcept:
        return len(self.data) - self.offset

    cdef nghttp2_data_provider *begin(self, bytes body, bint ends, nghttp2_data_provider *provider):
        """Returns what the library reads the body from, or NULL if the head ends the stream."""
        self.data = body
        self.is_complete = ends
        provider.source.ptr = <void *>self
        provider.read_callback = measure_data
        return provider if body or not ends else NULL


@cython.final
@cython.no_gc
cdef class H2Session:
    cdef nghttp2_session *library
    cdef bint is_server
    cdef dict streams
    cdef list events
    cdef H2Head head  # The one that is arriving.
    cdef bytes unread
    cdef size_t unread_from, frame_left_bytes, turn_bytes, most_head_bytes
    cdef size_t block_frames, block_bytes  # Of the head that is arriving, as it is on the wire.
    cdef bint is_last_head_frame
    cdef ssize_t data_room_bytes
    cdef public long long idle_frames, large_heads
    cdef readonly long long sent_data_bytes
    cdef readonly str failure
    cdef readonly bint has_more_input, has_more_output, is_in_head

    def __cinit__(self, bint is_server, size_t most_head_bytes, uint32_t most_streams=0):
        cdef nghttp2_settings_entry[2] settings
        cdef int error
        self.is_server = is_server
        self.most_head_bytes = most_head_bytes
        self.streams = {}
        self.events = []
        self.unread = b""
        self.failure = ""
        settings[0] = nghttp2_settings_entry(SETTINGS_NO_RFC7540_PRIORITIES, 1)
        if is_server:
            self.frame_left_bytes = PREFACE_BYTES
            settings[1].settings_id = NGHTTP2_SETTINGS_MAX_CONCURRENT_STREAMS
            settings[1].value = most_streams
            nghttp2_option_set_max_deflate_dynamic_table_size(OPTIONS, 4096)  # The default.
            error = nghttp2_session_server_new2(&self.library, CALLBACKS, <void *>self, OPTIONS)
        else:
            settings[1] = nghttp2_settings_entry(NGHTTP2_SETTINGS_ENABLE_PUSH, 0)
            # Strangers share a connection to an origin, so their heads must share no table. gRPC's
            # servers keep a bad field's error there, and fail later calls that use the same name.
            nghttp2_option_set_max_deflate_dynamic_table_size(OPTIONS, 0)
            error = nghttp2_session_client_new2(&self.library, CALLBACKS, <void *>self, OPTIONS)
        if error:
            self.library = NULL
        if error or nghttp2_submit_settings(self.library, 0, settings, 2):
            raise MemoryError
        nghttp2_session_set_local_window_size(self.library, 0, 0, CONNECTION_WINDOW_BYTES)

    def __dealloc__(self):
        nghttp2_session_del(self.library)

    def feed(self, bytes data not None):
        if self.failure:
            return self.take_events()
        if data:
            self.unread = self.unread[self.unread_from:] + data if self.unread else data
            self.unread_from = 0
        self.read_frames()
        if self.failure:
            self.fail(self.failure)
        if not self.has_more_input:
            self.unread = b"" if self.failure else self.unread[self.unread_from:]
            self.unread_from = 0
        return self.take_events()

    cdef int read_frames(self) except -1:
        """Passes frames on singly, and counts them: the library hides those that it ignores."""
        cdef const uint8_t *start = self.unread
        cdef size_t size, left, frames = 0
        cdef ssize_t result
        self.turn_bytes = 0
        self.has_more_input = False
        while not self.failure and (left := len(self.unread) - self.unread_from):
            if not self.frame_left_bytes:
                if left < FRAME_HEAD_BYTES:
                    break
                if frames == TURN_FRAMES or self.turn_bytes >= TURN_BYTES:
                    self.has_more_input = True
                    break
                frames += 1
                self.count_frame(start + self.unread_from)
                continue
            size = min(left, self.frame_left_bytes)
            result = nghttp2_session_mem_recv(self.library, start + self.unread_from, size)
            if result < 0:
                self.failure = "frame_flood" if result == NGHTTP2_ERR_FLOODED else "bad_request"
            self.unread_from += size
            self.frame_left_bytes -= size
            if self.is_last_head_frame and not self.frame_left_bytes:
                self.is_last_head_frame = self.is_in_head = False
                self.block_frames = self.block_bytes = 0
                self.head = None
        return 0

    cdef void count_frame(self, const uint8_t *frame) noexcept:
        """Takes each frame for idle. If it brings anything, a callback earns it back."""
        cdef size_t size = frame[0] << 16 | frame[1] << 8 | frame[2]
        cdef uint8_t kind = frame[3], flags = frame[4]
        self.frame_left_bytes = FRAME_HEAD_BYTES + size
        if not (kind == NGHTTP2_CONTINUATION or kind == NGHTTP2_DATA and size > MOST_PADDING_BYTES):
            self.idle_frames += 1
        if kind == NGHTTP2_SETTINGS:
            self.idle_frames += size // SETTINGS_BYTES
        if kind != NGHTTP2_HEADERS and kind != NGHTTP2_CONTINUATION:
            return
        self.is_in_head = True
        self.block_frames += 1
        self.block_bytes += size
        if self.block_bytes > self.most_head_bytes + HEAD_EXCESS_BYTES:
            self.failure = "header_flood"
        elif self.block_frames > FREE_HEAD_FRAMES + self.block_bytes // HEAD_FRAME_BYTES:
            self.failure = "header_flood"
        self.is_last_head_frame = flags & NGHTTP2_FLAG_END_HEADERS

    cdef inline void earn(self, int frames) noexcept:
        self.idle_frames = max(self.idle_frames - frames, -MOST_EARNED_FRAMES)

    cpdef list take_events(self):
        events, self.events = self.events, []
        return events

    def output(self, ssize_t data_bytes=1 << 16):
        cdef const uint8_t *frame
        cdef ssize_t size
        wire.size = 0
        self.data_room_bytes = data_bytes
        self.has_more_output = False
        while (size := nghttp2_session_mem_send(self.library, &frame)) > 0:
            wire.append(frame, size)
        if size < 0 and not self.failure:
            self.failure = "bad_request"
        return wire.start[:wire.size] if wire.size else b""

    @property
    def is_over(self):
        return not (
            nghttp2_session_want_read(self.library) or nghttp2_session_want_write(self.library)
        )

    @property
    def has_output(self):
        return nghttp2_session_want_write(self.library) != 0

    @property
    def unfinished_head_bytes(self):
        return self.block_bytes + (self.head.size_bytes if self.head is not None else 0)

    @property
    def shared_window_bytes(self):
        return nghttp2_session_get_remote_window_size(self.library)

    @property
    def peer_most_streams(self):
        return nghttp2_session_get_remote_settings(
            self.library, NGHTTP2_SETTINGS_MAX_CONCURRENT_STREAMS
        )

    def send_request(
        self, bytes method not None, bytes scheme not None, bytes authority not None,
        bytes path not None, bytes lines not None, bytes body not None, bint ends
    ):
        cdef StreamState stream = StreamState.__new__(StreamState)
        cdef nghttp2_data_provider provider
        outgoing.count = 0
        outgoing.add_pseudo(":method", method)
        outgoing.add_pseudo(":scheme", scheme)
        outgoing.add_pseudo(":authority", authority)
        outgoing.add_pseudo(":path", path)
        outgoing.add_lines(lines, True)
        source = stream.begin(body, ends, &provider)
        cdef int32_t stream_id = nghttp2_submit_request(
            self.library, NULL, outgoing.items, outgoing.count, source, NULL
        )
        if stream_id < 0:
            return 0
        self.streams[stream_id] = stream
        return stream_id

    def send_response(
        self, stream_id, int status, bytes lines not None, bytes body not None, bint ends
    ):
        cdef StreamState stream = self.streams.get(stream_id)
        cdef nghttp2_data_provider provider
        cdef char[3] digits = [48 + status // 100 % 10, 48 + status // 10 % 10, 48 + status % 10]
        if stream is None or stream.is_complete:
            return
        outgoing.count = 0
        outgoing.add(":status", 7, digits, 3)
        outgoing.add_lines(lines, status >= 200 and status != 204)
        if status < 200:
            nghttp2_submit_headers(
                self.library, 0, stream_id, NULL, outgoing.items, outgoing.count, NULL
            )
        else:
            source = stream.begin(body, ends, &provider)
            nghttp2_submit_response(self.library, stream_id, outgoing.items, outgoing.count, source)

    def send_data(self, stream_id, bytes data not None, bint ends=False, bytes trailers=b""):
        cdef StreamState stream = self.streams.get(stream_id)
        if stream is None or stream.is_complete:
            return 0
        stream.data = stream.data[stream.offset:] + data if stream.data else data
        stream.offset = 0
        stream.is_complete = ends
        stream.trailers = trailers
        if stream.is_deferred:
            stream.is_deferred = False
            nghttp2_session_resume_data(self.library, stream_id)
        return stream.queued_bytes()

    def notify_when_sent(self, stream_id):
        cdef StreamState stream = self.streams.get(stream_id)
        if stream is None:
            return 0
        stream.is_awaited = stream.queued_bytes() > 0
        return stream.queued_bytes()

    def send_window_bytes(self, int32_t stream_id):
        return max(nghttp2_session_get_stream_remote_window_size(self.library, stream_id), 0)

    def consume(self, int32_t stream_id, size_t size_bytes):
        nghttp2_session_consume_stream(self.library, stream_id, size_bytes)

    def set_window(self, int32_t stream_id, int32_t size_bytes):
        nghttp2_session_set_local_window_size(self.library, 0, stream_id, size_bytes)

    def reset(self, stream_id, uint32_t code):
        cdef StreamState stream = self.streams.get(stream_id)
        if stream is not None and stream.ending is None:
            stream.ending = CLOSED
            nghttp2_submit_rst_stream(self.library, 0, stream_id, code)

    def ping(self):
        nghttp2_submit_ping(self.library, 0, NULL)

    def announce_goaway(self):
        nghttp2_submit_shutdown_notice(self.library)

    def goaway(self):
        cdef int32_t last_id = nghttp2_session_get_last_proc_stream_id(self.library)
        nghttp2_submit_goaway(self.library, 0, last_id, NGHTTP2_NO_ERROR, NULL, 0)

    def fail(self, str failure not None):
        code = NGHTTP2_PROTOCOL_ERROR if failure == "bad_request" else NGHTTP2_ENHANCE_YOUR_CALM
        self.failure = self.failure or failure
        self.has_more_input = False
        nghttp2_session_terminate_session(self.library, code)


include "callbacks.pxi"
