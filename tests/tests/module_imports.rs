//! Checks that imports follow the layers in docs/architecture.md, and that none go in a circle.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use syn::visit::{self, Visit};

const PACKAGES: [&str; 4] = ["common", "sender", "receiver", "tools"];
/// Modules that stand outside the layers, since nothing in their own package imports them.
const UNLAYERED: [&str; 2] = ["aliases", "fuzzing"];

/// A path from a crate's root, such as `["viewer", "port"]`.
type ItemPath = Vec<String>;

/// What one file declares and mentions, apart from its tests.
#[derive(Default)]
struct Module {
    children: Vec<String>,
    /// Each name that a `use` brings in, and the path that it stands for.
    imports: BTreeMap<String, ItemPath>,
    mentions: Vec<ItemPath>,
}

impl Module {
    fn add_use(&mut self, prefix: &[String], tree: &syn::UseTree) {
        let join = |name: &syn::Ident| [prefix, &[name.to_string()]].concat();
        let (path, name) = match tree {
            syn::UseTree::Path(it) => return self.add_use(&join(&it.ident), &it.tree),
            syn::UseTree::Group(it) => {
                return it.items.iter().for_each(|it| self.add_use(prefix, it));
            }
            syn::UseTree::Glob(_) => return self.mentions.push(prefix.to_vec()),
            syn::UseTree::Name(it) => (join(&it.ident), &it.ident),
            syn::UseTree::Rename(it) => (join(&it.ident), &it.rename),
        };
        self.imports.insert(name.to_string(), path.clone());
        self.mentions.push(path);
    }
}

impl Visit<'_> for Module {
    fn visit_item_mod(&mut self, item: &syn::ItemMod) {
        let is_cfg_test = |attribute: &syn::Attribute| {
            let arguments = attribute.meta.require_list().map(|list| list.tokens.to_string());
            arguments.is_ok_and(|it| it == "test" || it.starts_with("all (test"))
        };
        let name = item.ident.to_string();
        if item.attrs.iter().any(is_cfg_test) || UNLAYERED.contains(&name.as_str()) {
            return;
        }
        match item.content {
            Some(_) => visit::visit_item_mod(self, item),
            None => self.children.push(name),
        }
    }

    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        self.add_use(&[], &item.tree);
    }

    fn visit_path(&mut self, path: &syn::Path) {
        self.mentions.push(path.segments.iter().map(|it| it.ident.to_string()).collect());
        visit::visit_path(self, path);
    }
}

/// The modules of one crate.
#[derive(Default)]
struct Crate(BTreeMap<ItemPath, Module>);

impl Crate {
    /// Reads the module at `path` and all below it. `source` gives a module's text.
    fn read(&mut self, path: ItemPath, source: &impl Fn(&[String]) -> String) {
        let mut module = Module::default();
        module.visit_file(&syn::parse_file(&source(&path)).unwrap());
        for child in &module.children {
            self.read([&path[..], std::slice::from_ref(child)].concat(), source);
        }
        self.0.insert(path, module);
    }

    /// The module that defines what `path` names in the module `from`, through any re-exports.
    fn resolve(&self, from: &[String], path: &[String]) -> ItemPath {
        let Some((first, rest)) = path.split_first() else { return from.to_vec() };
        let module = &self.0[from];
        match first.as_str() {
            "crate" => self.resolve(&[], rest),
            "self" => self.resolve(from, rest),
            "super" => self.resolve(&from[..from.len().saturating_sub(1)], rest),
            _ if module.children.contains(first) => {
                self.resolve(&[from, &path[..1]].concat(), rest)
            }
            _ => match module.imports.get(first).filter(|import| import[0] != *first) {
                Some(import) => self.resolve(from, &[import, rest].concat()),
                None => from.to_vec(),
            },
        }
    }

    /// Each pair of sibling modules of which the first, or a module below it, imports from the second.
    fn sibling_imports(&self) -> BTreeSet<(ItemPath, ItemPath)> {
        let mut pairs = BTreeSet::new();
        for (from, module) in &self.0 {
            for to in module.mentions.iter().map(|path| self.resolve(from, path)) {
                if let Some(depth) = from.iter().zip(&to).position(|(from, to)| from != to) {
                    pairs.insert((from[..=depth].to_vec(), to[..=depth].to_vec()));
                }
            }
        }
        pairs
    }

    /// The imports between siblings that are part of a circle.
    fn circular_imports(&self) -> Vec<String> {
        let mut pairs = self.sibling_imports();
        loop {
            let (importers, imported): (BTreeSet<_>, BTreeSet<_>) = pairs.iter().cloned().unzip();
            let before = pairs.len();
            pairs.retain(|(from, to)| imported.contains(from) && importers.contains(to));
            if pairs.len() == before {
                let arrow = |(from, to): &(ItemPath, ItemPath)| {
                    format!("{} -> {}", from.join("::"), to.join("::"))
                };
                return pairs.iter().map(arrow).collect();
            }
        }
    }
}

fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

fn read_package(package: &str) -> Crate {
    let mut modules = Crate::default();
    modules.read(Vec::new(), &|path| {
        let stem = if path.is_empty() { "lib".into() } else { path.join("/") };
        let read =
            |ending| fs::read_to_string(in_repository(&format!("{package}/src/{stem}{ending}")));
        read(".rs").or_else(|_| read("/mod.rs")).unwrap()
    });
    modules
}

/// The modules in the second column of a package's table, from the top down.
fn documented_layers(package: &str) -> Vec<String> {
    let text = fs::read_to_string(in_repository("docs/architecture.md")).unwrap();
    let heading = format!("| Layer of `{package}` |");
    let table = text.lines().skip_while(|line| !line.starts_with(&heading)).skip(2);
    let cells = table.map_while(|row| row.split('|').nth(2));
    cells.flat_map(|cell| cell.split('`').skip(1).step_by(2)).map(String::from).collect()
}

#[test]
fn each_module_imports_only_from_those_after_it_in_its_packages_table() {
    for package in PACKAGES {
        let (modules, layers) = (read_package(package), documented_layers(package));
        let declared = BTreeSet::from_iter(&modules.0[&Vec::new()].children);
        assert_eq!(
            BTreeSet::from_iter(&layers),
            declared,
            "the table for {package} is out of date"
        );
        let place = |path: &ItemPath| layers.iter().position(|name| *name == path[0]);
        let mut upward = modules.sibling_imports();
        upward.retain(|(from, to)| place(from) > place(to));
        assert!(upward.is_empty(), "{package} imports upwards: {upward:?}");
    }
}

#[test]
fn no_modules_import_each_other_in_a_circle() {
    let circles = PACKAGES.map(|package| (package, read_package(package).circular_imports()));
    assert!(circles.iter().all(|(_, imports)| imports.is_empty()), "{circles:#?}");
}

#[test]
fn a_circle_is_found_through_a_re_export_and_a_submodule() {
    let mut modules = Crate::default();
    modules.read(Vec::new(), &|path| match path.join("::").as_str() {
        "" => "mod a; mod b; mod c; pub use a::A;".into(),
        "a" => "pub struct A(crate::b::inner::B);".into(),
        "b" => "pub mod inner;".into(),
        "b::inner" => "use crate::A; pub struct B(Box<A>);".into(),
        _ => "use super::{a, b};".into(),
    });
    assert_eq!(modules.circular_imports(), ["a -> b", "b -> a"]);
}
