"""Each check of check_imports.py must be able to fail."""

import tempfile
import unittest
from pathlib import Path

import check_imports


class CheckImportsTest(unittest.TestCase):
    def crate(self, files: dict[str, str]) -> Path:
        source = Path(self.enterContext(tempfile.TemporaryDirectory()))
        for name, text in files.items():
            (source / name).parent.mkdir(parents=True, exist_ok=True)
            (source / name).write_text(text)
        return source

    def circle_if_b_holds(self, text: str, file: str = "b/mod.rs") -> str | None:
        root = "mod a;\nmod b;\npub use a::{Thing as Renamed, Other};\npub struct Root(a::Thing);"
        return check_imports.find_circle(self.crate({"lib.rs": root, "a.rs": "use crate::b::B;", file: text}))

    def test_a_circle_is_found_however_the_path_is_written(self) -> None:
        for text in [
            "use crate::a::Thing;",
            "use crate::{b::Own, a::{self, Thing as T}};",
            "use super::a;",
            "use crate::Renamed;",
            "use crate::Root;",
            "fn f<'a>(c: &'a char) { if *c == '\"' { crate::a::f::<u8>(\"\") } }",
            "mod inner { use super::super::Other; }",
        ]:
            with self.subTest(text):
                self.assertIn("a imports b", self.circle_if_b_holds(text) or "")
        self.assertIn("b/deep.rs", self.circle_if_b_holds("use super::super::a::Thing;", "b/deep.rs") or "")

    def test_comments_strings_and_nearer_modules_import_nothing(self) -> None:
        for text in [
            "/// See [`crate::a`].",
            'const TEXT: &str = r#"" crate::a::Thing"#;',
            "mod tests { use super::a; }",
            "use other_crate::a::Thing;",
        ]:
            with self.subTest(text):
                self.assertIsNone(self.circle_if_b_holds(text))

    def test_a_dependency_through_another_crate_is_found(self) -> None:
        dependencies = {"service": ["middle"], "middle": ["clap"]}
        faults = check_imports.forbidden_dependencies(dependencies, {"service": ["clap", "axum"]})
        self.assertEqual(list(faults), ["service must not depend on clap"])

    def test_only_one_file_may_use_the_server(self) -> None:
        source = self.crate({"serve.rs": "use proofline_server::A;", "scan.rs": "use proofline_server as s;"})
        faults = list(check_imports.uses_of_the_server(source, source / "serve.rs"))
        self.assertEqual(faults, [f"{source}/scan.rs uses the server; only {source}/serve.rs may"])


if __name__ == "__main__":
    unittest.main()
