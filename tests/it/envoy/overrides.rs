//! A `_method` field, which some servers obey in place of the request's method.

use super::*;

const FORM: &str = "application/x-www-form-urlencoded";
const MULTIPART: &str = "multipart/form-data; boundary=cut";
const CONTRADICTS: &str = "`_method` that contradicts";

fn typed(content_type: Option<&str>, body: &str) -> HttpRequest {
    let http = HttpRequest { body: body.into(), ..request("POST", "/orders/7") };
    let http = with_headers(http, &[("content-length", &body.len().to_string())]);
    with_headers(http, content_type.map(|media| ("content-type", media)).as_slice())
}

/// A multipart body of one ordinary field and then this part.
fn upload(head: &str, content: &str) -> String {
    let first = "Content-Disposition: form-data; name=\"note\"\r\n\r\nhello";
    format!("--cut\r\n{first}\r\n--cut\r\n{head}\r\n\r\n{content}\r\n--cut--\r\n")
}

fn field(parameters: &str, content: &str) -> String {
    upload(&format!("Content-Disposition: form-data; {parameters}"), content)
}

#[tokio::test]
async fn in_a_query_or_a_form() {
    let server = Server::with_policies(policies(), &[]).await;
    let ways = |fields: &str| {
        let types = [Some(FORM), Some("Application/X-WWW-Form-Urlencoded x"), Some(""), None];
        types.map(|media| typed(media, fields)).into_iter().chain([request("POST", &format!("/?{fields}"))])
    };
    #[rustfmt::skip]
    let overrides = [
        "_method=DELETE", "a=1&%5Fm%65thod=d%65lete", "_method=POST&_method=PUT", "_method=PUT&_method=POST",
        "_method[]=DELETE", "%5B_method%5D=DELETE", "a=1;_method=DELETE", "+.method=DELETE",
        "_method%00x=DELETE", "_METHOD=DELETE", "\u{feff}_method=DELETE",
    ];
    for http in overrides.into_iter().flat_map(ways) {
        assert_denied(ask(&server, http).await, 403, CONTRADICTS);
    }
    assert_eq!(history(&server, AGENT, "standing").await, []);
    let honest =
        ["_method=post", "_method=", "pay_method=card&method=PUT", "q=_method%3DPUT", "a[_method]=PUT"];
    for http in honest.into_iter().flat_map(ways).chain([typed(Some("text/plain"), "_method=PUT")]) {
        assert_eq!(ask(&server, http.clone()).await, None, "{http:?}");
    }
}

#[tokio::test]
async fn in_json() {
    let server = Server::with_policies(policies(), &[]).await;
    for body in [r#"{"_method": "delete"}"#, r#"{"\u005fmethod": ["DELETE"], "id": 1}"#] {
        assert_denied(ask(&server, post(body)).await, 403, CONTRADICTS);
    }
    assert_denied(ask(&server, typed(None, r#"{"a": "&_method=PUT&"}"#)).await, 403, CONTRADICTS);
    for message in [tool_call(1, "read"), json!({"jsonrpc": "2.0", "id": 1, "method": "ping"})] {
        for name in ["_method", ".method", "_METHOD"] {
            let body = with(message.clone(), json!({name: "DELETE"}));
            assert!(ask(&server, post(&body)).await.is_some(), "{body}");
        }
    }
    for body in [json!({"_method": "POST"}), json!({"_method": null}), json!({"a": {"_method": "PUT"}})] {
        assert_eq!(ask(&server, post(body)).await, None);
    }
}

#[tokio::test]
async fn in_a_multipart_form() {
    let server = Server::with_policies(policies(), &[]).await;
    #[rustfmt::skip]
    let parameters = [
        r#"name="_method""#, "NAME = _method", "name='_method'", r#"name="\_meth\od""#, r#"name=" .method""#,
        r#"name="a"; name="_method""#, r#"name="a"; x=";name=_method""#, "name=%5Fmethod", "name=_method,x",
        "name=a\r\nContent-Disposition: form-data; name=_method", "x=y\r\nContent-ID: _method",
    ];
    for parameters in parameters {
        let http = typed(Some(MULTIPART), &field(parameters, "delete"));
        assert_denied(ask(&server, http).await, 403, CONTRADICTS);
    }
    let (method, file) = ("name=\"_method\"", "name=\"file\"; filename=\"_method\"");
    let quoted = "--other\r\nContent-Disposition: form-data; name=\"_method\"\r\n\r\nPUT\r\n&_method=PUT";
    for (content_type, boundary) in [
        (MULTIPART, "cut"),
        ("Multipart/Mixed; charset=utf-8; Boundary=\"a, b:c\"", "a, b:c"),
        ("multipart/form-data;boundary=--boundary7 ; charset=utf-8", "--boundary7"),
    ] {
        let send = |body: String| typed(Some(content_type), &body.replace("cut", boundary));
        assert_denied(ask(&server, send(field(method, "PUT"))).await, 403, CONTRADICTS);
        for body in [field(method, "post"), field(file, quoted), format!("Hello\r\n{}Bye", field(file, ""))] {
            assert_eq!(ask(&server, send(body.clone())).await, None, "{content_type} {body}");
        }
    }
}

#[tokio::test]
async fn a_multipart_body_that_servers_read_differently() {
    let server = Server::with_policies(policies(), &[]).await;
    let sound = field("name=a", "text");
    for content_type in [
        "multipart/form-data",
        "multipart/form-data; boundary=cut; boundary=other",
        "multipart/form-data; xboundary=other; boundary=cut",
        "multipart/form-data; boundary=cut,multipart/form-data; boundary=other",
        r#"multipart/form-data; boundary="c\ut""#,
    ] {
        assert_denied(ask(&server, typed(Some(content_type), &sound)).await, 403, "one plain boundary");
    }
    for (body, reason) in [
        ("_method=PUT".into(), "boundaries"),
        (sound.replace("--cut--", ""), "boundaries"),
        (sound.replace('\r', ""), "boundaries"),
        (sound.repeat(2), "boundaries"),
        (field("name=a", "text--cut\r\nmore"), "boundaries"),
        (field("name=\"_me\r\n thod\"", "PUT"), "headers"),
        (field("x=y\n\n; name=_method", "PUT"), "headers"),
        (upload("", "Content-Disposition: form-data; name=_method\r\n\r\nPUT"), "headers"),
        (field("name*0=_me; name*1=thod", "PUT"), "encoded"),
        (field("name=\"=?utf-8?b?X21ldGhvZA==?=\"", "PUT"), "encoded"),
    ] {
        assert_denied(ask(&server, typed(Some(MULTIPART), &body)).await, 403, reason);
    }
    assert_eq!(history(&server, AGENT, "standing").await, []);
}
