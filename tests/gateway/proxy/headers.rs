//! What the upstream is told, and what it is not.

use crate::support::*;

#[tokio::test]
async fn the_upstream_gets_the_identity_and_not_the_token() {
    let site = Site::start(GUARDED).await;

    let answer = site
        .get("/")
        .header("host", "api.example:8443")
        .bearer(&token(json!({ "scope": "read write" })))
        .send()
        .await;

    assert_eq!(answer.text, "hello");
    site.upstream.last().assert_headers(&[
        ("x-actgate-subject", Some("ada")),
        ("x-actgate-actor", Some("mail-bot")),
        ("x-actgate-actor-chain", None),
        ("x-actgate-scopes", Some("read write")),
        ("x-actgate-issuer", Some("corp")),
        ("x-request-id", Some(answer.header("x-request-id"))),
        ("x-forwarded-for", Some("127.0.0.1")),
        ("x-forwarded-host", Some("api.example:8443")),
        ("x-forwarded-proto", Some("http")),
        ("host", site.upstream.url.strip_prefix("http://")),
        ("authorization", None),
    ]);
    assert_ne!(site.get("/").send().await.header("x-request-id"), answer.header("x-request-id"));
}

#[tokio::test]
async fn a_worker_gives_each_caller_its_own_identity() {
    let site = Site::start(&format!("{GUARDED}[server]\nworkers = 1")).await;
    for (agent, scope, sent) in [
        ("zoë", "read", "zo%C3%AB"),
        ("zoë", "read write", "zo%C3%AB"),
        ("zo%C3%AB", "read", "zo%25C3%25AB"),
    ] {
        let token = token(json!({ "act": { "sub": agent }, "scope": scope }));

        let seen = site.passes(site.get("/").bearer(&token)).await;

        seen.assert_headers(&[("x-actgate-actor", Some(sent)), ("x-actgate-scopes", Some(scope))]);
    }
}

#[tokio::test]
async fn forward_token_passes_it_on() {
    let (site, token) =
        (Site::start(&format!("forward_token = true\n{GUARDED}")).await, token(json!({})));

    let seen = site.passes(site.get("/").bearer(&token)).await;

    assert_eq!(seen.header("authorization"), Some(format!("Bearer {token}")));
}

#[tokio::test]
async fn a_name_cannot_break_out_of_its_header_or_become_another() {
    let site = Site::start(GUARDED).await;
    for (subject, sent) in [
        ("zoë 100%", "zo%C3%AB 100%25"),
        ("a\r\nX-Admin: 1\u{7f}", "a%0D%0AX-Admin: 1%7F"),
        ("admin ", "admin%20"),
    ] {
        let seen = site.passes(site.get("/").bearer(&token(json!({ "sub": subject })))).await;
        seen.assert_headers(&[("x-actgate-subject", Some(sent))]);
    }
}

#[tokio::test]
async fn forged_identity_is_dropped_on_public_routes_too() {
    let site = Site::start(PUBLIC).await;
    let forged = [
        "X-Actgate-Subject",
        "x-ACTGATE-new",
        "X_Actgate_Actor",
        "x.actgate.scopes",
        "Forwarded",
        "X-Real-IP",
        "X_Forwarded_For",
        "X-Forwarded-Prefix",
        "Proxy",
    ];
    let call = forged.iter().fold(site.get("/"), |call, name| call.header(name, "forged"));
    let call = ["x-forwarded-for", "x-forwarded-host", "x-forwarded-proto", "x-request-id"]
        .iter()
        .fold(call, |call, name| call.header(name, "forged"));

    for call in [call.clone(), call.http2()] {
        let seen = site.passes(call.bearer("forged").header("x_custom", "kept")).await;
        assert!(!format!("{:?}", seen.headers).contains("forged"), "{:?}", seen.headers);
        seen.assert_headers(&[("x_custom", Some("kept"))]);
    }

    let trailers = "POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\nTrailer: x-actgate-actor, x-sum\r\n\r\n\
                    1\r\nx\r\n0\r\nx-actgate-actor: forged\r\nx-sum: 1\r\n\r\n";
    Wire::sending(site.address, trailers).await.head().await;
    assert_eq!(site.upstream.last().trailers.keys().collect::<Vec<_>>(), ["x-sum"]);
}

#[tokio::test]
async fn connection_removes_the_clients_headers_but_not_ours() {
    let site = Site::start(GUARDED).await;
    let call = (site.post("/").bearer(&token(json!({}))).body("four"))
        .header("connection", "X-Actgate-Actor, x-forwarded-for, X-Hop, content-length")
        .header("x-hop", "1")
        .header("keep-alive", "timeout=5");

    let seen = site.passes(call).await;

    assert_eq!(seen.body, "four");
    seen.assert_headers(&[
        ("x-actgate-actor", Some("mail-bot")),
        ("x-forwarded-for", Some("127.0.0.1")),
        ("x-hop", None),
        ("keep-alive", None),
        ("connection", None),
    ]);
}

#[tokio::test]
async fn forwarding_headers_are_believed_only_from_trusted_proxies() {
    let site = Site::start(&format!("{PUBLIC}[server]\ntrusted_proxies = ['127.0.0.2']")).await;
    let call = (site.get("/").header("x-forwarded-for", "203.0.113.9"))
        .header("x-forwarded-proto", "https")
        .header("x-request-id", "edge-1")
        .header("x-actgate-subject", "forged");

    site.passes(call.clone().source(2)).await.assert_headers(&[
        ("x-forwarded-for", Some("203.0.113.9, 127.0.0.2")),
        ("x-forwarded-proto", Some("https")),
        ("x-request-id", Some("edge-1")),
        ("x-actgate-subject", None),
    ]);
    assert_eq!(site.logged(|line| line["request_id"] == "edge-1").await["client"], "203.0.113.9");
    let untrusted = site.passes(call.source(3)).await;
    untrusted.assert_headers(&[
        ("x-forwarded-for", Some("127.0.0.3")),
        ("x-forwarded-proto", Some("http")),
    ]);
}

#[tokio::test]
async fn a_route_edits_headers_and_adds_the_apis_own_key() {
    let upstream = Upstream::answering(async |_| {
        let mut reply = reply(200, "hello");
        for (name, value) in
            [("server", "internal/1"), ("connection", "x-hop"), ("x-hop", "1"), ("x-kept", "1")]
        {
            reply.headers_mut().insert(name, value.parse().unwrap());
        }
        reply
    })
    .await;
    let routes = format!(
        "{GUARDED}credential = {{ secret = {{ file = 'key' }} }}\nupstream_host = 'api.internal'\n\
         set_headers = {{ x-tenant = 'acme' }}\nremove_headers = ['x-debug']\n\
         set_response_headers = {{ x-frame-options = 'DENY' }}\nremove_response_headers = ['server']\n\
         [[routes]]\npath = '/own'\nresource = 'api'\npreserve_host = true\n\
         credential = {{ header = 'x-api-key', secret = {{ file = 'key' }} }}"
    );
    let folder = Folder::with(&config(&[&upstream.url], &routes));
    folder.write("key", "upstream-key\r\n");
    let site = Site { gateway: Gateway::start_in(folder).await, upstream };
    let call = |path| site.get(path).bearer(&token(json!({}))).header("host", "outer.example");

    let answer = call("/")
        .header("x-tenant", "other")
        .header("x_tenant", "other")
        .header("x-debug", "1")
        .send()
        .await;

    site.upstream.last().assert_headers(&[
        ("authorization", Some("Bearer upstream-key")),
        ("host", Some("api.internal")),
        ("x-tenant", Some("acme")),
        ("x_tenant", None),
        ("x-debug", None),
    ]);
    assert_eq!(
        ["x-frame-options", "server", "x-hop", "x-kept"].map(|name| answer.header(name)),
        ["DENY", "", "", "1"]
    );
    site.passes(call("/own").header("x-api-key", "forged")).await.assert_headers(&[
        ("x-api-key", Some("upstream-key")),
        ("authorization", None),
        ("host", Some("outer.example")),
    ]);
}

#[tokio::test]
async fn an_upstream_can_neither_read_nor_set_the_sign_in_cookies() {
    let upstream = Upstream::answering(async |_| {
        let mut reply = reply(200, "hello");
        for cookie in ["actgate_session=planted", "cart=1", "__Host-actgate_browser=planted"] {
            reply.headers_mut().append("set-cookie", cookie.parse().unwrap());
        }
        reply
    })
    .await;
    let site = Site::with(upstream, PUBLIC).await;

    let call = site
        .get("/")
        .http2()
        .header("cookie", "a=1; actgate_session=s")
        .header("cookie", "__Host-actgate_session=s; b=2");
    let answer = call.send().await;

    site.upstream.last().assert_headers(&[("cookie", Some("a=1; b=2"))]);
    assert_eq!(answer.headers.get_all("set-cookie").iter().collect::<Vec<_>>(), ["cart=1"]);
}

#[tokio::test]
async fn a_claims_header_cannot_be_forged_through_another_route() {
    let routes = format!(
        "{PUBLIC}[[routes]]\npath = '/me'\nresource = 'api'\nclaim_headers = {{ x-email = 'email' }}"
    );
    let site = Site::start(&routes).await;

    site.passes(site.get("/").header("x-email", "forged"))
        .await
        .assert_headers(&[("x-email", None)]);
}
