//! Fuzzes a request's path and its `Range` header, which are the input's two lines.

#![no_main]

use fuzzycast_common::http::header::{CONTENT_LENGTH, HeaderValue, RANGE};
use fuzzycast_common::http::{Request, Route, ShardRoute, StatusCode, respond, respond_with_range};
use fuzzycast_common::title::Layout;
use fuzzycast_fuzz::write_seeds;

fn seeds() -> [String; 5] {
    let (key, id) = ("ab".repeat(8), "01".repeat(16));
    [
        "/v1/catalogue\nbytes=0-1".into(),
        format!("/v1/titles/{key}/{id}/timeline\nbytes=-30"),
        format!("/v1/titles/{key}/{id}/4294967295\nbytes=18446744073709551614-"),
        format!("/v1/flows/{id}/{key}\nbytes=1-0"),
        format!("/v1/leases/{id}/{key}\nbytes=5-18446744073709551615"),
    ]
}

fn check_range(header: HeaderValue) {
    let mut request = Request::default();
    request.headers_mut().insert(RANGE, header);
    for size in [1, 1000, u64::MAX] {
        let mut sent = None;
        let response = respond_with_range(&request, size, "tag", |range| {
            sent = Some(range);
            Ok(respond(StatusCode::OK, "text/plain", "").into_body())
        });
        match sent {
            Some(range) => {
                assert!(range.start < range.end && range.end <= size);
                let len = range.end - range.start;
                assert_eq!(response.headers()[CONTENT_LENGTH], len.to_string());
            }
            None => assert_eq!(response.status(), StatusCode::RANGE_NOT_SATISFIABLE),
        }
    }
}

libfuzzer_sys::fuzz_target!(init: write_seeds("http", seeds()), |text: &str| {
    let (path, range) = text.split_once('\n').unwrap_or((text, text));
    assert!(ShardRoute::parse(path).is_none_or(|route| route.to_string() == path));
    if let Some(route) = Route::parse(path) {
        assert_eq!(route.to_string(), path);
        if let Route::Block(_, _, block) = route {
            let layout = Layout::new(1 << 30, 2).unwrap();
            let frames = block.frames(layout);
            assert!(frames.start <= frames.end && frames.end.0 <= layout.frame_count());
        }
    }
    if let Ok(header) = HeaderValue::try_from(range) {
        check_range(header);
    }
});
