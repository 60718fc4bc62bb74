"""The part of libnghttp2's interface that we use."""

from libc.stdint cimport int32_t, uint8_t, uint32_t

cdef extern from "<nghttp2/nghttp2.h>":
    enum:
        NGHTTP2_DATA, NGHTTP2_HEADERS, NGHTTP2_RST_STREAM, NGHTTP2_PING, NGHTTP2_GOAWAY
        NGHTTP2_CONTINUATION, NGHTTP2_FLAG_END_STREAM, NGHTTP2_FLAG_END_HEADERS, NGHTTP2_FLAG_ACK
        NGHTTP2_SETTINGS, NGHTTP2_NV_FLAG_NO_INDEX
        NGHTTP2_DATA_FLAG_EOF, NGHTTP2_DATA_FLAG_NO_END_STREAM, NGHTTP2_DATA_FLAG_NO_COPY
        NGHTTP2_ERR_DEFERRED, NGHTTP2_ERR_PAUSE, NGHTTP2_ERR_TEMPORAL_CALLBACK_FAILURE
        NGHTTP2_ERR_FLOODED
        NGHTTP2_SETTINGS_ENABLE_PUSH, NGHTTP2_SETTINGS_MAX_CONCURRENT_STREAMS
        NGHTTP2_NO_ERROR, NGHTTP2_PROTOCOL_ERROR, NGHTTP2_ENHANCE_YOUR_CALM

    ctypedef struct nghttp2_session
    ctypedef struct nghttp2_session_callbacks
    ctypedef struct nghttp2_option

    ctypedef struct nghttp2_nv:
        uint8_t *name
        uint8_t *value
        size_t namelen
        size_t valuelen
        uint8_t flags

    ctypedef struct nghttp2_settings_entry:
        int32_t settings_id
        uint32_t value

    ctypedef struct nghttp2_frame_hd:
        size_t length
        int32_t stream_id
        uint8_t type
        uint8_t flags

    ctypedef struct nghttp2_data:
        size_t padlen

    ctypedef struct nghttp2_goaway:
        int32_t last_stream_id
        uint32_t error_code

    ctypedef union nghttp2_frame:
        nghttp2_frame_hd hd
        nghttp2_data data
        nghttp2_goaway goaway

    ctypedef union nghttp2_data_source:
        void *ptr

    ctypedef struct nghttp2_data_provider:
        nghttp2_data_source source
        ssize_t (*read_callback)(
            nghttp2_session *, int32_t, uint8_t *, size_t, uint32_t *, nghttp2_data_source *, void *
        ) except? -902

    # A callback that raises returns -902, NGHTTP2_ERR_CALLBACK_FAILURE, which ends the library's
    # call. That call is declared `except *`, so the exception goes on from there.
    ctypedef int (*on_frame)(nghttp2_session *, const nghttp2_frame *, void *) except -902
    ctypedef int (*on_field)(
        nghttp2_session *, const nghttp2_frame *, const uint8_t *, size_t, const uint8_t *, size_t,
        uint8_t, void *
    ) except -902
    ctypedef int (*on_chunk)(
        nghttp2_session *, uint8_t, int32_t, const uint8_t *, size_t, void *
    ) except -902
    ctypedef int (*on_close)(nghttp2_session *, int32_t, uint32_t, void *) except -902
    ctypedef int (*on_send_data)(
        nghttp2_session *, nghttp2_frame *, const uint8_t *, size_t, nghttp2_data_source *, void *
    ) except -902

    ctypedef nghttp2_session_callbacks *callbacks "nghttp2_session_callbacks *"
    int nghttp2_session_callbacks_new(nghttp2_session_callbacks **)
    void nghttp2_session_callbacks_set_on_begin_headers_callback(callbacks, on_frame)
    void nghttp2_session_callbacks_set_on_header_callback(callbacks, on_field)
    void nghttp2_session_callbacks_set_on_invalid_header_callback(callbacks, on_field)
    void nghttp2_session_callbacks_set_on_frame_recv_callback(callbacks, on_frame)
    void nghttp2_session_callbacks_set_on_frame_send_callback(callbacks, on_frame)
    void nghttp2_session_callbacks_set_on_data_chunk_recv_callback(callbacks, on_chunk)
    void nghttp2_session_callbacks_set_on_stream_close_callback(callbacks, on_close)
    void nghttp2_session_callbacks_set_send_data_callback(callbacks, on_send_data)

    int nghttp2_option_new(nghttp2_option **)
    void nghttp2_option_set_no_auto_window_update(nghttp2_option *, int)
    void nghttp2_option_set_no_closed_streams(nghttp2_option *, int)
    void nghttp2_option_set_max_send_header_block_length(nghttp2_option *, size_t)

    int nghttp2_session_server_new2(nghttp2_session **, callbacks, void *, nghttp2_option *)
    int nghttp2_session_client_new2(nghttp2_session **, callbacks, void *, nghttp2_option *)
    void nghttp2_session_del(nghttp2_session *)
    ssize_t nghttp2_session_mem_recv(nghttp2_session *, const uint8_t *, size_t) except *
    ssize_t nghttp2_session_mem_send(nghttp2_session *, const uint8_t **) except *
    int nghttp2_session_want_read(nghttp2_session *)
    int nghttp2_session_want_write(nghttp2_session *)
    int nghttp2_session_resume_data(nghttp2_session *, int32_t)
    int nghttp2_session_consume_connection(nghttp2_session *, size_t)
    int nghttp2_session_consume_stream(nghttp2_session *, int32_t, size_t)
    int nghttp2_session_set_local_window_size(nghttp2_session *, uint8_t, int32_t, int32_t)
    int nghttp2_session_terminate_session(nghttp2_session *, uint32_t)
    int nghttp2_session_get_stream_remote_close(nghttp2_session *, int32_t)
    int32_t nghttp2_session_get_remote_window_size(nghttp2_session *)
    int32_t nghttp2_session_get_stream_remote_window_size(nghttp2_session *, int32_t)
    int32_t nghttp2_session_get_last_proc_stream_id(nghttp2_session *)
    uint32_t nghttp2_session_get_remote_settings(nghttp2_session *, int)

    int nghttp2_submit_settings(nghttp2_session *, uint8_t, const nghttp2_settings_entry *, size_t)
    int32_t nghttp2_submit_request(
        nghttp2_session *, void *, const nghttp2_nv *, size_t, const nghttp2_data_provider *, void *
    )
    int nghttp2_submit_response(
        nghttp2_session *, int32_t, const nghttp2_nv *, size_t, const nghttp2_data_provider *
    )
    int32_t nghttp2_submit_headers(
        nghttp2_session *, uint8_t, int32_t, void *, const nghttp2_nv *, size_t, void *
    )
    int nghttp2_submit_trailer(nghttp2_session *, int32_t, const nghttp2_nv *, size_t)
    int nghttp2_submit_rst_stream(nghttp2_session *, uint8_t, int32_t, uint32_t)
    int nghttp2_submit_ping(nghttp2_session *, uint8_t, const uint8_t *)
    int nghttp2_submit_shutdown_notice(nghttp2_session *)
    int nghttp2_submit_goaway(
        nghttp2_session *, uint8_t, int32_t, uint32_t, const uint8_t *, size_t
    )

cdef extern from *:
    """
    /* Only some versions have these limits. We lift them, so that our own apply on every version.
       The symbols are weak, so one build loads with or without them. */
    extern void nghttp2_option_set_max_continuations(nghttp2_option *, size_t)
        __attribute__((weak));
    extern void nghttp2_option_set_stream_reset_rate_limit(nghttp2_option *, uint64_t, uint64_t)
        __attribute__((weak));

    static void lift_library_limits(nghttp2_option *option) {
        if (nghttp2_option_set_max_continuations)
            nghttp2_option_set_max_continuations(option, UINT32_MAX);
        if (nghttp2_option_set_stream_reset_rate_limit)
            nghttp2_option_set_stream_reset_rate_limit(option, UINT32_MAX, UINT32_MAX);
    }
    """
    void lift_library_limits(nghttp2_option *)
