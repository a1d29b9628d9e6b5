use axum::body::{Body, Bytes, to_bytes};
use axum::extract::{ConnectInfo, DefaultBodyLimit};
use axum::http::{Request, Response, Version};
use axum::routing::post;
use hyper_util::client::legacy::{Client, Error};
use hyper_util::rt::TokioExecutor;
use shmpipe::Wake;
use shmpipe::axum::{Listener, Peer};
use shmpipe::hyper::Connector;

use crate::rig::{multi, pester, run, start};
use crate::support::{role, unique_name};
use crate::{pattern, strict};

/// Sends the body back, and names the caller in a header.
pub fn app() -> axum::extract::connect_info::IntoMakeServiceWithConnectInfo<axum::Router, Peer> {
    let echo =
        async |ConnectInfo(peer): ConnectInfo<Peer>, body: Bytes| ([("peer", format!("{peer:?}"))], body);
    let router = axum::Router::new().route("/", post(echo)).layer(DefaultBodyLimit::disable());
    router.into_make_service_with_connect_info::<Peer>()
}

pub async fn ask(
    connector: Connector,
    version: Version,
    uri: &str,
    body: Vec<u8>,
) -> Result<Response<Bytes>, Error> {
    let client =
        Client::builder(TokioExecutor::new()).http2_only(version == Version::HTTP_2).build(connector);
    let (head, body) = client.request(Request::post(uri).body(Body::from(body)).unwrap()).await?.into_parts();
    Ok(Response::from_parts(head, to_bytes(Body::new(body), usize::MAX).await.unwrap()))
}

#[test]
fn both_versions_of_http_carry_large_bodies_past_bad_clients_and_both_sides_know_the_other() {
    let server = role("server", |name| {
        multi().block_on(async {
            let listener = Listener::bind_in(&strict(Wake::Eventfd), name).unwrap();
            println!("listening");
            axum::serve(listener, app()).await.unwrap();
        })
    });
    let name = unique_name();
    let server = start(&mut server.command(&name));
    run(async {
        let _silent = pester(&name);
        for (version, len) in
            [Version::HTTP_11, Version::HTTP_2].into_iter().flat_map(|v| [(v, 0), (v, 3 << 20)])
        {
            let connector = Connector::new_in(&strict(Wake::Token), &name).unwrap();
            let response = ask(connector, version, "http://test/", pattern(1, len)).await.unwrap();
            assert_eq!(response.version(), version);
            assert!(*response.body() == pattern(1, len));
            let caller = response.headers()["peer"].to_str().unwrap();
            assert!(caller.contains(&format!("Some({})", std::process::id())), "{caller}");
            assert_eq!(
                response.extensions().get::<Peer>().unwrap().credentials().unwrap().pid,
                Some(server.id())
            );
        }
    });
}

#[test]
fn with_no_server_the_error_names_the_address() {
    let name = unique_name();
    let error =
        run(ask(Connector::new(&name).unwrap(), Version::HTTP_11, "http://test/", Vec::new())).unwrap_err();
    assert!(error.is_connect() && format!("{error:?}").contains(&name), "{error:?}");
}
