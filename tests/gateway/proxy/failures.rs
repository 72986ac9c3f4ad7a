//! An upstream that is absent, slow or broken.

use std::time::Duration;

use tokio::net::TcpSocket;

use crate::support::*;

const OK: &str = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok";
const ONE_WORKER: &str = "[server]\nworkers = 1";

/// Bound but not listening, so connecting is refused and no other test can take the port.
pub fn closed_port() -> (String, TcpSocket) {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    (format!("http://{}", socket.local_addr().unwrap()), socket)
}

#[tokio::test]
async fn an_absent_upstream_is_502_and_only_the_log_says_where_it_is() {
    let (url, _held) = closed_port();
    let gateway = Gateway::start(&config(&[&url], PUBLIC)).await;

    let answer = gateway.get("/").send().await;

    assert_eq!((answer.status, answer.reason().as_str()), (502, "upstream_unreachable"));
    assert!(!answer.text.contains("127.0.0.1"));
    assert!(
        text(&gateway.access_line(&answer).await["detail"])
            .contains(url.trim_start_matches("http://"))
    );
}

#[tokio::test]
async fn a_silent_upstream_is_504_and_is_not_asked_again() {
    let site = Site::with(
        Upstream::answering(|_| std::future::pending()).await,
        &format!("{PUBLIC}timeout = '500ms'"),
    )
    .await;

    for (call, hits) in [(site.get("/"), 1), (site.get("/").http2(), 2)] {
        let answer = call.send().await;

        assert_eq!(
            (answer.status, answer.reason().as_str(), site.upstream.hits()),
            (504, "upstream_timeout", hits)
        );
    }
}

#[tokio::test]
async fn each_request_on_a_connection_has_its_own_routes_timeout() {
    let upstream = Upstream::answering(async |seen: Seen| {
        match seen.header("x-delay").as_deref() {
            Some("endless") => std::future::pending().await,
            Some(_) => tokio::time::sleep(Duration::from_millis(2500)).await,
            None => {}
        }
        reply(200, "hello")
    });
    let short = PUBLIC.replace("'/'", "'/short'");
    let routes = format!("{PUBLIC}timeout = '1h'\n{short}timeout = '2s'");
    let site = Site::with(upstream.await, &routes).await;
    let mut client = Wire::connect(site.address).await;

    for (path, more, end) in [
        ("/short", "", "hello"),
        ("/", "X-Delay: some\r\n", "hello"),
        ("/short", "", "hello"),
        ("/short", "X-Delay: endless\r\n", "upstream_timeout"),
    ] {
        client.send(format!("GET {path} HTTP/1.1\r\nHost: a\r\n{more}\r\n")).await;

        let status = if end == "hello" { "HTTP/1.1 200" } else { "HTTP/1.1 504" };
        assert!(client.until(end).await.starts_with(status), "{path} {more}");
    }
}

#[tokio::test]
async fn a_handshake_that_never_ends_is_504() {
    let (url, _upstream) = scripted().await;
    let rest = format!("connect_timeout = '200ms'\nretries = 0\n{PUBLIC}");
    let gateway = Gateway::start(&config(&[&url.replace("http", "https")], &rest)).await;

    let answer = gateway.get("/").send().await;

    assert_eq!((answer.status, answer.reason().as_str()), (504, "upstream_timeout"));
}

#[tokio::test]
async fn a_slow_upload_does_not_count_against_the_upstream() {
    let site = Site::start(&format!("{PUBLIC}timeout = '1s'")).await;
    let mut client =
        Wire::sending(site.address, "POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 2\r\n\r\na")
            .await;

    tokio::time::sleep(Duration::from_millis(1500)).await;
    client.send("b").await;

    assert!(client.head().await.starts_with("HTTP/1.1 200"));
    assert_eq!(site.upstream.last().body, "ab");
}

#[tokio::test]
async fn nonsense_is_502_and_half_a_body_does_not_look_whole() {
    let (url, upstream) = scripted().await;
    let gateway = Gateway::start(&config(&[&url], &format!("retries = 0\n{PUBLIC}"))).await;
    let exchange = async |response: &str| {
        let mut client = Wire::sending(
            gateway.address,
            "GET / HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n",
        )
        .await;
        let mut server = upstream.accept().await;
        server.head().await;
        server.send(response).await;
        drop(server);
        client.until_closed().await
    };

    assert!(exchange("nonsense\r\n\r\n").await.contains("upstream_failed"));
    assert!(
        exchange("HTTP/1.1 200 OK\r\nTransfer-Encoding: gzip\r\n\r\n")
            .await
            .contains("upstream_failed")
    );
    let half = exchange("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n").await;
    assert!(!half.ends_with("0\r\n\r\n"), "{half}");
}

#[tokio::test]
async fn a_closed_idle_connection_costs_no_request() {
    let (url, upstream) = scripted().await;
    let gateway =
        Gateway::start(&config(&[&url], &format!("retries = 0\n{PUBLIC}{ONE_WORKER}"))).await;

    for method in ["GET", "POST", "POST", "GET"] {
        let answer = tokio::spawn(gateway.call(method, "/").send());
        let mut server = upstream.accept().await;
        server.head().await;
        server.send(OK).await;
        assert_eq!(answer.await.unwrap().status, 200);
        tokio::io::AsyncWriteExt::shutdown(&mut server.0).await.unwrap();
        server.until_closed().await;
    }
}

#[tokio::test]
async fn a_request_that_was_sent_is_sent_again_only_if_it_is_idempotent() {
    for (method, again) in [("GET", true), ("PUT", true), ("POST", false), ("PATCH", false)] {
        let (url, upstream) = scripted().await;
        let gateway = Gateway::start(&config(&[&url], &format!("{PUBLIC}{ONE_WORKER}"))).await;
        let warm = tokio::spawn(gateway.get("/").send());
        let mut pooled = upstream.accept().await;
        pooled.head().await;
        pooled.send(OK).await;
        warm.await.unwrap();

        let answer = tokio::spawn(gateway.call(method, "/").body("body").send());
        // On a slow machine, a POST finds the pooled connection too old and opens another.
        tokio::select! {
            _ = pooled.until("body") => drop(pooled),
            mut fresh = upstream.accept() => drop(fresh.until("body").await),
        }

        if again {
            let mut second = upstream.accept().await;
            assert!(second.until("body").await.starts_with(method));
            second.send(OK).await;
        }
        let answer = answer.await.unwrap();
        let expected = if again { (200, "") } else { (502, "upstream_failed") };
        assert_eq!((answer.status, answer.reason().as_str()), expected, "{method}");
        assert!(!upstream.has_visitor(), "{method}");
    }
}

#[tokio::test]
async fn a_client_that_leaves_is_logged_and_frees_the_upstream() {
    let (url, upstream) = scripted().await;
    let gateway = Gateway::start(&config(&[&url], &format!("{PUBLIC}timeout = '0s'"))).await;

    let client = Wire::sending(gateway.address, "DELETE /x HTTP/1.1\r\nHost: a\r\n\r\n").await;
    let mut server = upstream.accept().await;
    server.head().await;
    drop(client);

    assert_eq!(server.until_closed().await, "");
    assert_eq!(gateway.logged(|line| line["method"] == "DELETE").await["reason"], "client_closed");
}
