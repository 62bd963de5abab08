// Stands where Nsight does: NVTX loads the library that NVTX_INJECTION64_PATH names, and sends it every range.
// Each range that opens goes to stdout as "range|domain|depth|name", and at exit comes the depth that is left.
#include <cstdint>
#include <cstdio>
#include <cstring>

namespace {
// The binary interface of NVTX 3.
constexpr int CALLBACK_TABLE = 1, DOMAIN_FUNCTIONS = 5;
constexpr int PUSH = 4, POP = 5, REGISTER_STRING = 10, CREATE_DOMAIN = 12;

struct Callbacks {
  size_t size;
  int (*functions_of)(int module, void**** table, unsigned* count);
};

struct Event {
  uint16_t version, size;
  uint32_t category, colour_type, colour, payload_type, reserved;
  uint64_t payload;
  int32_t message_type;
  const char* message;  // The text, or its handle, which here is the text too.
};

struct Depth {
  int now = 0;
  ~Depth() { printf("left|%d\n", now); }
} depth;

const char* create_domain(const char* name) { return strdup(name); }
const char* register_string(const char*, const char* text) { return strdup(text); }
int pop(const char*) { return --depth.now; }

int push(const char* domain, const Event* event) {
  printf("range|%s|%d|%s\n", domain, depth.now, event->message);
  return depth.now++;
}
}  // namespace

extern "C" int InitializeInjectionNvtx2(const Callbacks* (*export_table)(uint32_t)) {
  void*** table;
  unsigned count;
  export_table(CALLBACK_TABLE)->functions_of(DOMAIN_FUNCTIONS, &table, &count);
  *table[PUSH] = reinterpret_cast<void*>(push);
  *table[POP] = reinterpret_cast<void*>(pop);
  *table[REGISTER_STRING] = reinterpret_cast<void*>(register_string);
  *table[CREATE_DOMAIN] = reinterpret_cast<void*>(create_domain);
  return 1;
}
