// A seed with a Go 1.20 function table and build information. A real Go program is too large to mutate well.
#include <stddef.h>
#include <stdint.h>

__attribute__((naked)) void _start(void) { __asm__("call 1f; .skip 10, 0x90; ret; 1: .skip 15, 0x90; ret"); }

struct function { uint32_t entry, name, unused[5], tables, more[2]; uint8_t flags[3], data; uint32_t table[3], datum[4]; };
static const struct table {
  uint8_t magic[8];
  uint64_t count, files, text, names_at, units_at, files_at, values_at, functions_at;
  char names[48];
  uint8_t values[8];
  uint32_t index[6];
  struct function functions[2];
} table = {
    {0xf1, 0xff, 0xff, 0xff, 0, 0, 1, 8}, 2, 0, 0, offsetof(struct table, names), offsetof(struct table, values), 0,
    offsetof(struct table, values), offsetof(struct table, index), "runtime.main\0runtime.goexit\0main.main", {0, 2, 4, 0},
    {0, 24, 16, 24 + sizeof(struct function), 32},
    {{.name = 0, .tables = 3, .data = 4, .table = {0, 0, 1}}, {.entry = 16, .name = 13}},
};
static const uint32_t inline_tree[4] = {0, 28};
const void *module_data[41] = {[0] = &table, [1] = table.names, [22] = _start, [40] = inline_tree};

#define MODULES "path\texample.com/app\nmod\texample.com/app\tv1.0.0\th1:a\ndep\ta.b/c\tv1\th\n=>\t../c\t\t\n"
__attribute__((section(".go.buildinfo"), aligned(16))) struct { char head[32], version[9], length, text[sizeof MODULES + 31]; } info = {
    "\xff Go buildinf:\x08\x02", "\x08go1.21.5", sizeof MODULES + 31,
    "\x30\x77\xaf\x0c\x92\x74\x08\x02\x41\xe1\xc1\x07\xe6\xd6\x18\xe6" MODULES "\xf9\x32\x43\x31\x86\x18\x20\x72\x00\x82\x42\x10\x41\x16\xd8\xf2",
};
