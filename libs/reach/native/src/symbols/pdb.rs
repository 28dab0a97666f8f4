//! Functions and their inlined copies, from a PDB.

use super::source;
use crate::format::Header;
use pdb2::{FallibleIterator, IdData, PDB, SymbolData};
use proofline_callgraph::{DebugSymbols, Symbol};
use std::collections::HashMap;

pub(super) fn read(bytes: &[u8]) -> pdb2::Result<DebugSymbols> {
    let mut pdb = PDB::open(std::io::Cursor::new(bytes))?;
    let build_id = Some(Header::pe_build_id(pdb.pdb_information()?.guid.to_bytes_le()));
    let mut debug = DebugSymbols { build_id, source: source::PDB, relative: true, ..DebugSymbols::default() };
    let (addresses, mut functions) = (pdb.address_map()?, HashMap::new());
    if let Ok(ids) = pdb.id_information() {
        let mut ids = ids.iter();
        while let Some(id) = ids.next()? {
            let name = match id.parse() {
                Ok(IdData::Function(function)) => function.name,
                Ok(IdData::MemberFunction(function)) => function.name,
                _ => continue,
            };
            functions.insert(id.index(), name.to_string().into_owned());
        }
    }
    let mut add = |name: String, address: u32, size: u32, inlined| {
        debug.symbols.push(Symbol { name: name.into(), address: address.into(), size: size.into(), inlined });
    };
    let (information, mut described) = (pdb.debug_information()?, Vec::new());
    let mut modules = information.modules()?;
    while let Some(module) = modules.next()? {
        let Some(module) = pdb.module_info(&module)? else { continue };
        let (mut symbols, mut host) = (module.symbols()?, None);
        while let Some(symbol) = symbols.next()? {
            match (symbol.parse(), host) {
                (Ok(SymbolData::Procedure(function)), _) => {
                    host = function.offset.to_rva(&addresses).map(|address| address.0);
                    host.inspect(|&address| add(function.name.to_string().into_owned(), address, function.len, false));
                    described.extend(host.map(u64::from));
                }
                (Ok(SymbolData::InlineSite(site)), Some(host)) => {
                    functions.get(&site.inlinee).inspect(|&name| add(name.clone(), host, 0, true));
                }
                _ => {}
            }
        }
    }
    let globals = pdb.global_symbols()?;
    let mut symbols = globals.iter();
    while let Some(symbol) = symbols.next()? {
        if let Ok(SymbolData::Public(public)) = symbol.parse()
            && let Some(address) = public.offset.to_rva(&addresses).filter(|_| public.function)
        {
            add(public.name.to_string().into_owned(), address.0, 0, false);
        }
    }
    Ok(DebugSymbols { described, ..debug })
}
