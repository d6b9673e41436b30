/* Starts a bare Cortex-M4F, runs main, and reports its stack use and status by semihosting. */
#include <stdint.h>

extern uint32_t data_image, data_start, data_end, bss_end, stack_top[];
int main(void);

static void semihost(int operation, const void* argument) {
  register int r0 __asm__("r0") = operation;
  register const void* r1 __asm__("r1") = argument;
  __asm__ volatile("bkpt 0xAB" : "+r"(r0) : "r"(r1) : "memory");
}

static void finish(uint32_t status) {
  const uint32_t application_exit[] = {0x20026, status};
  semihost(0x20, application_exit);
}

static void fault(void) { finish(255); }

static void print_stack(uint32_t bytes) {
  char line[] = "stack, at its deepest:        bytes\n";
  for (char* digit = line + 28; bytes; bytes /= 10) *digit-- = (char)('0' + bytes % 10);
  semihost(4, line);
}

void reset(void) {
  enum { PAINT = 0x5AFE57AC, PAINTED = 8192, OWN_FRAME = 32 };
  *(volatile uint32_t*)0xE000ED88 |= 0xFu << 20; /* turns the FPU on */
  __asm__ volatile("dsb\n isb");
  const uint32_t* from = &data_image;
  for (volatile uint32_t* to = &data_start; to < &bss_end; ++to) *to = to < &data_end ? *from++ : 0;

  volatile uint32_t* bottom = (volatile uint32_t*)((uintptr_t)stack_top - 4 * PAINTED);
  for (int k = 0; k < PAINTED - OWN_FRAME; ++k) bottom[k] = PAINT;
  const int status = main();
  int depth = PAINTED;
  while (bottom[PAINTED - depth] == PAINT) --depth;
  print_stack(4 * depth);
  finish(status);
}

__attribute__((section(".vectors"), used)) static void* const vectors[] = {stack_top, reset, fault,
                                                                           fault};
