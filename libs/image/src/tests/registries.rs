use super::server::{Request, Server, answer, reply};
use crate::registry::{ImageName, Registries, RegistrySettings};
use crate::testing::{Fixture, Layer};
use crate::{Image, ImageError, LayerStore, parse_reference};
use proofline_schemas::Digest;
use serde_json::{Value, json};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

/// `me:secret`
const BASIC: &str = "Basic bWU6c2VjcmV0";

/// An image of one layer, tagged `v1`, and a client with a login file of its own.
struct TestRegistry {
    fixture: Fixture,
    layer: Vec<u8>,
    manifest: Digest,
    store: LayerStore,
}

impl TestRegistry {
    fn new() -> Arc<Self> {
        let mut fixture = Fixture::default();
        let layer = Layer::default().file("a", "content".repeat(999)).tar();
        let manifest = fixture.image(&[&layer]).digest;
        let tenant_logins = [("t".into(), fixture.directory.path().join("login.json"))].into();
        let settings = RegistrySettings { tenant_logins, concurrency: 2.try_into().unwrap(), ..Default::default() };
        let store = fixture.store.clone().with_registries(Registries::new(settings)).for_tenant("t");
        Arc::new(Self { fixture, layer, manifest, store })
    }

    fn log_in(&self, host: &str, entry: Value) {
        let config = json!({"auths": {format!("https://{host}/v1/"): entry}});
        std::fs::write(self.fixture.directory.path().join("login.json"), format!("\u{feff}{config}\r\n")).unwrap();
    }

    /// Behaves, except where `intercept` answers first.
    fn serve(
        self: &Arc<Self>,
        intercept: impl Fn(&Self, &Request, usize) -> Option<Vec<u8>> + Send + Sync + 'static,
    ) -> Server {
        let registry = self.clone();
        Server::start(move |request, earlier| {
            intercept(&registry, request, earlier).unwrap_or_else(|| {
                let last = request.path.rsplit('/').next().unwrap();
                let digest = if last == "v1" { Ok(registry.manifest) } else { last.parse() };
                let blob = digest.ok().and_then(|digest| std::fs::read(registry.fixture.layout.blob_path(digest)).ok());
                match blob {
                    Some(blob) => reply(200, "", &blob),
                    None => reply(404, "", b""),
                }
            })
        })
    }

    fn is_layer(&self, request: &Request) -> bool {
        request.path.ends_with(&Digest::of(&self.layer).hex())
    }

    fn pull(&self, server: &Server) -> Result<(), ImageError> {
        let image = Image::open(&parse_reference(&format!("{}/app:v1", server.host))?, None, &self.store)?;
        let (unpacked, _) = self.store.unpack(&self.store.download(&image.layers[0])?)?;
        assert_eq!((image.digest, &*unpacked.entries[0].path), (self.manifest, "/a"));
        Ok(())
    }
}

fn challenge(request: &Request) -> Option<Vec<u8>> {
    let host = request.header("host");
    Some(reply(
        401,
        &format!(
            "www-authenticate: Bearer realm=\"http://{host}/token\",service=s,scope=\"repository:app:pull,x\"\r\n"
        ),
        b"",
    ))
}

#[test]
fn names_are_read_as_docker_reads_them() {
    let digest = Digest::of(b"").to_string();
    for (text, expected) in [
        ("nginx", "docker.io library/nginx latest".to_owned()),
        ("index.docker.io/a/b:1", "docker.io a/b 1".into()),
        ("docker://localhost:5000/a", "localhost:5000 a latest".into()),
        (&format!("[::1]:5/a:1@{digest}"), format!("[::1]:5 a {digest}")),
    ] {
        let ImageName { host, repository, version } = text.parse().unwrap();
        assert_eq!(format!("{host} {repository} {version}"), expected);
    }
    for text in ["", "Nginx", "a.io/../b", "a.io/b?c", "a:", "a@sha256:1", "https://a.io/b", "me:secret@a.io/b"] {
        assert!(!parse_reference(text).unwrap_err().to_string().contains("secret"));
    }
}

#[test]
fn a_rate_limit_is_waited_out_and_a_lasting_fault_is_left_to_the_log() {
    let registry = TestRegistry::new();
    let server = registry.serve(|registry, request, earlier| match earlier {
        0 if registry.is_layer(request) => Some(reply(429, "retry-after: 1\r\n", b"")),
        0 | 1 => Some(reply(503, "", b"")),
        _ => None,
    });
    registry.pull(&server).unwrap();
    let once = registry.serve(|registry, request, earlier| {
        if earlier == 0 && registry.is_layer(request) { Some(reply(429, "retry-after: 1\r\n", b"")) } else { None }
    });
    let started = Instant::now();
    registry.pull(&once).unwrap();
    assert!(started.elapsed() >= Duration::from_secs(1));
    let closed = registry.serve(|_, _, _| Some(reply(429, "retry-after: 3600\r\n", b"")));
    assert!(matches!(registry.pull(&closed), Err(ImageError::Unavailable(why)) if why.contains("429")));
    assert_eq!(closed.seen("manifests").len(), 1);
}

#[test]
fn a_cut_download_resumes_with_a_new_token_whether_or_not_ranges_work() {
    for honours_ranges in [true, false] {
        let registry = TestRegistry::new();
        let valid = AtomicUsize::new(0);
        let server = registry.serve(move |registry, request, _| {
            let token = valid.load(SeqCst);
            if request.path.starts_with("/token?service=s&scope=repository%3Aapp%3Apull%2Cx") {
                if request.header("authorization") != BASIC {
                    return None;
                }
                return Some(reply(200, "", json!({"token": token.to_string()}).to_string().as_bytes()));
            }
            match request.header("range") {
                _ if request.header("authorization") != format!("Bearer {token}") => challenge(request),
                "" if registry.is_layer(request) => {
                    valid.fetch_add(1, SeqCst);
                    Some(reply(200, "", &registry.layer).strip_suffix(&registry.layer[1000..]).unwrap().to_vec())
                }
                "bytes=1000-" if honours_ranges => {
                    Some(reply(206, "content-range: bytes 1000-9/*\r\n", &registry.layer[1000..]))
                }
                _ => None,
            }
        });
        registry.log_in(&server.host, json!({"auth": BASIC[6..]}));
        registry.pull(&server).unwrap();
        assert_eq!(server.seen("/token").len(), 2);
        assert_eq!(server.seen("blobs").last().unwrap().header("range"), "bytes=1000-");
    }
}

#[test]
fn a_login_stays_with_its_host_and_its_tenant() {
    let registry = TestRegistry::new();
    let storage = registry.serve(|_, request, _| {
        request.path.strip_prefix("/v2").map(|rest| reply(302, &format!("location: {rest}\r\n"), b""))
    });
    let elsewhere = storage.host.clone();
    let server = registry.serve(move |_, request, _| match request.header("authorization") {
        BASIC if request.path.contains("blobs") => {
            Some(reply(307, &format!("location: http://{elsewhere}{}\r\n", request.path), b""))
        }
        BASIC => None,
        _ => Some(reply(401, "www-authenticate: Basic realm=\"r\"\r\n", b"")),
    });
    registry.log_in(&server.host, json!({"username": "me", "password": "secret"}));
    registry.pull(&server).unwrap();
    assert_eq!(storage.seen("").iter().map(|request| request.header("authorization")).collect::<Vec<_>>(), [""; 4]);
    let source = parse_reference(&format!("{}/app:v1", server.host)).unwrap();
    assert!(
        Image::open(&source, None, &registry.store.for_tenant("other"))
            .unwrap_err()
            .to_string()
            .contains("needs a login")
    );
}

#[test]
fn a_stale_login_does_not_block_a_public_image_and_a_refresh_token_is_exchanged() {
    let registry = TestRegistry::new();
    let server =
        registry.serve(|_, request, _| match (request.path.starts_with("/token"), request.header("authorization")) {
            (true, "") => Some(reply(200, "", br#"{"access_token": "public"}"#)),
            (false, "Bearer public") => None,
            _ => challenge(request),
        });
    registry.log_in(&server.host, json!({"auth": BASIC[6..]}));
    registry.pull(&server).unwrap();
    registry.log_in(&server.host, json!({"identitytoken": "a&b"}));
    registry.store.registries().catalogue("t", &server.host).unwrap_err();
    assert!(
        server
            .seen("/token")
            .last()
            .unwrap()
            .body
            .ends_with("grant_type=refresh_token&client_id=proofline&refresh_token=a%26b")
    );
}

#[test]
fn each_refusal_has_its_own_message() {
    let registry = TestRegistry::new();
    let open = registry.serve(|_, _, _| None);
    let locked = registry.serve(|_, request, _| challenge(request));
    let message = |server: &Server, tag: &str, platform| {
        Image::open(&parse_reference(&format!("{}/app:{tag}", server.host)).unwrap(), platform, &registry.store)
            .unwrap_err()
            .to_string()
    };
    assert!(message(&open, "v2", None).contains("has no tag v2"));
    assert!(message(&open, "v1", Some("arm64")).contains("has no platform linux/arm64"));
    assert!(message(&locked, "v1", None).contains("needs a login"));
    registry.log_in(&locked.host, json!({"auth": BASIC[6..]}));
    assert!(message(&locked, "v1", None).contains("refused the login"));
    let forged = registry.serve(|registry, request, _| {
        if registry.is_layer(request) { Some(reply(200, "", &vec![0; registry.layer.len()])) } else { None }
    });
    assert!(registry.pull(&forged).unwrap_err().to_string().contains("does not match its digest"));
}

#[test]
fn listings_are_read_to_their_last_page_and_a_loop_is_an_error() {
    let registry = TestRegistry::new();
    let server = registry.serve(|_, request, _| match request.path.as_str() {
        "/v2/_catalog" => {
            Some(reply(200, "link: </v2/_catalog?last=b>; rel=\"next\"\r\n", br#"{"repositories": ["b"]}"#))
        }
        "/v2/_catalog?last=b" => Some(reply(200, "", br#"{"repositories": ["a"]}"#)),
        path if path.contains("referrers") => {
            Some(reply(200, "", json!({"manifests": [{"digest": Digest::of(b""), "size": 1}]}).to_string().as_bytes()))
        }
        _ => Some(reply(200, "link: <list>; rel=next\r\n", br#"{"tags": null}"#)),
    });
    let registries = registry.store.registries();
    assert_eq!(registries.catalogue("t", &server.host).unwrap(), ["a", "b"]);
    let remote = registries.repository("t", &format!("{}/app", server.host).parse().unwrap()).unwrap();
    assert!(remote.tags().unwrap_err().to_string().contains("loops"));
    assert_eq!(remote.referrers(registry.manifest).unwrap()[0].digest, Digest::of(b""));
}

#[test]
fn a_host_never_gets_more_requests_at_once_than_its_budget() {
    let registry = TestRegistry::new();
    let active = AtomicUsize::new(0);
    let most = Arc::new(AtomicUsize::new(0));
    let seen = most.clone();
    let server = registry.serve(move |_, _, _| {
        seen.fetch_max(active.fetch_add(1, SeqCst) + 1, SeqCst);
        std::thread::sleep(Duration::from_millis(40));
        active.fetch_sub(1, SeqCst);
        None
    });
    std::thread::scope(|scope| {
        for _ in 0..6 {
            scope.spawn(|| registry.pull(&server).unwrap());
        }
    });
    assert_eq!(most.load(SeqCst), 2);
}

#[test]
fn a_daemon_exports_an_image_or_says_that_it_has_none() {
    let registry = TestRegistry::new();
    let directory = registry.fixture.directory.path();
    let mut archive = tar::Builder::new(Vec::new());
    archive.append_dir_all(".", &registry.fixture.layout.path).unwrap();
    let archive = archive.into_inner().unwrap();
    let listener = std::os::unix::net::UnixListener::bind(directory.join("mock.sock")).unwrap();
    let handle = move |request: Request| {
        if request.path == "/images/get?names=a%2Fb%3Alatest" { reply(200, "", &archive) } else { reply(404, "", b"") }
    };
    std::thread::spawn(move || listener.incoming().flatten().for_each(|stream| answer(stream, &handle)));
    let export = |socket: &str, name| crate::daemon::export(directory.join(socket), name, &registry.store);
    assert_eq!(
        Image::open(&export("mock.sock", "a/b").unwrap(), None, &registry.store).unwrap().digest,
        registry.manifest
    );
    assert!(export("mock.sock", "c:1").unwrap_err().to_string().contains("has no image \"c:1\""));
    assert!(export("absent.sock", "a/b").unwrap_err().to_string().contains("cannot reach the daemon"));
}
